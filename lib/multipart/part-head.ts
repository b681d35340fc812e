import mime from 'mime-types';
import { UploadError } from '../common/upload-error.js';
import { parseMediaType, type MediaType } from '../http/media-type.js';
import { decodeText } from './charset.js';
import {
  decodeBrowserEscapes,
  decodeExtended,
  decodePercents,
  decodeWords,
} from './encoded-names.js';

export interface PartHead {
  name: string;
  /** Empty for a file without a name or an untouched file input; `undefined` for a text field. */
  fileName: string | undefined;
  mimetype: string;
  charset: string | undefined;
  encoding: string;
  /** Only for a part that holds further parts. */
  boundary: string | undefined;
  headerCount: number;
}

export interface HeadContext {
  percentEncodedNames?: boolean;
  /** The field of the part that holds this one. */
  outerName?: string;
}

// Browsers leave backslashes alone while other clients escape with them, so both are tried.
// `(?!\s)` stops backtracking through a long run of spaces.
const PARAMETER =
  /\s*;\s*(?!\s)(?:([^\s=;]+)\s*=\s*(?!\s)(?:"((?:[^"\\]|\\.)*)"|"(.*?)"|(?!")([^;]*)))?(?=\s*(?:;|$))/sy;
const MIME_TYPE = /^[\w.+-]+\/[\w.+-]+$/;
const FILE_TYPE = /^(application|audio|font|image|message|model|video)\//;
const TEXT_TYPE =
  /^application\/(x-|.*\+)?(json(l|5|-.*)?|ndjson|xml|yaml|toml|csv|sql|graphql|jwt|javascript|text|txt|plain|string|form-data|www-form-urlencoded)$/;

export const malformedForm = (cause: string) =>
  new UploadError('FORM_MALFORMED', `The form is malformed: ${cause}.`);

/** Takes a part's header lines as Latin-1, which keeps every byte. */
export function parsePartHead(
  raw: string,
  charsets: string[],
  { percentEncodedNames, outerName }: HeadContext = {},
): PartHead {
  const lines = raw.replace(/\r\n[ \t]/g, ' ').split(/\r\n|\n(?=content-[\w-]+:)/i);
  const headers = readHeaders(lines);

  const disposition = headers.get('content-disposition');
  if (!disposition && !outerName) throw malformedForm('a part has no form-data disposition');
  const parameters = readParameters(disposition ?? '', charsets);
  const name = outerName ?? readName(parameters, 'name');
  if (!name) throw malformedForm('a part has no field name');
  const fileName = readName(parameters, 'filename', percentEncodedNames);

  const media = parseMediaType(headers.get('content-type'));
  // With a file name it is a file, such as a saved web page, whatever it holds.
  const holdsParts = fileName === undefined && media.type.startsWith('multipart/');
  const encoding = headers.get('content-transfer-encoding')?.toLowerCase();
  return {
    name,
    fileName: fileName ?? (isFileType(media) ? '' : undefined),
    mimetype: MIME_TYPE.test(media.type) ? media.type : 'application/octet-stream',
    charset: media.charset,
    encoding: /[^\s";(]+/.exec(encoding ?? '')?.[0] ?? '7bit',
    boundary: holdsParts ? media.boundary : undefined,
    headerCount: lines.length,
  };
}

/** By lower-case name. Of two with one name the first counts. */
function readHeaders(lines: string[]): Map<string, string> {
  const headers = new Map<string, string>();
  for (const line of lines) {
    const colon = line.indexOf(':');
    const name = line.slice(0, Math.max(colon, 0)).trim().toLowerCase();
    if (!headers.has(name)) headers.set(name, line.slice(colon + 1));
  }
  return headers;
}

/** The word before the parameters is `form-data`, or in nested parts `file` or `attachment`. */
function readParameters(disposition: string, charsets: string[]): Map<string, string> {
  // Decoded before it is split: in Shift_JIS and GBK a character can end in the byte of `\`.
  const bytes = Buffer.from(disposition, 'latin1');
  const value = decodeText(bytes, charsets, 'A file or field name').trim();

  const parameters = new Map<string, string>();
  for (let at = value.search(/[^\w-]|$/); at < value.length; at = PARAMETER.lastIndex) {
    PARAMETER.lastIndex = at;
    const match = PARAMETER.exec(value);
    if (!match) throw malformedForm("a part's Content-Disposition cannot be read");
    const [, key = '', escaped, literal, bare = ''] = match;
    const text = escaped?.replaceAll('\\"', '"') ?? literal ?? bare.trim();
    if (!parameters.has(key.toLowerCase())) parameters.set(key.toLowerCase(), text);
  }
  return parameters;
}

/** A name is decoded once, in the first way that applies to it. */
function readName(parameters: Map<string, string>, key: string, isPercentEncoded = false) {
  const extended = decodeExtended(parameters, key);
  const plain = parameters.get(key);
  if (extended !== undefined || plain === undefined) return extended;
  const words = decodeWords(plain);
  if (words !== plain) return words;
  return (isPercentEncoded ? decodePercents(plain) : undefined) ?? decodeBrowserEscapes(plain);
}

/** For a part with no file name. Clients label strings with all sorts of types, and a charset. */
function isFileType({ type, charset }: MediaType): boolean {
  if (!FILE_TYPE.test(type) || TEXT_TYPE.test(type)) return false;
  return !charset || !!mime.extension(type);
}
