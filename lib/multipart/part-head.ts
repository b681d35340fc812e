import { UploadError } from '../common/upload-error.js';
import { decodeText } from './charset.js';

export interface PartHead {
  name: string;
  /** Empty for an untouched file input, and `undefined` for a text field. */
  fileName: string | undefined;
  mimetype: string;
  charset: string | undefined;
  encoding: string;
  headerCount: number;
}

// Browsers leave backslashes alone while other clients escape with them, so both are tried.
// `(?!\s)` stops backtracking through a long run of spaces.
const PARAMETER =
  /\s*;\s*(?!\s)(?:([^\s=;]+)\s*=\s*(?!\s)(?:"((?:[^"\\]|\\.)*)"|"(.*?)"|(?!")([^;]*)))?(?=\s*(?:;|$))/sy;
const MIME_TYPE = /^[\w.+-]+\/[\w.+-]+$/;
const BROWSER_ESCAPES: Record<string, string> = { '%22': '"', '%0D': '\r', '%0A': '\n' };

export const malformedForm = (cause: string) =>
  new UploadError('FORM_MALFORMED', `The form is malformed: ${cause}.`);

/** Takes a part's header lines as Latin-1, which keeps every byte. */
export function parsePartHead(raw: string, charsets: string[]): PartHead {
  const lines = raw.replace(/\r\n[ \t]/g, ' ').split('\r\n');
  const header = (name: string) =>
    lines
      .find((line) => line.slice(0, name.length + 1).toLowerCase() === `${name}:`)
      ?.slice(name.length + 1);

  const disposition = parseDisposition(header('content-disposition') ?? '', charsets);
  const contentType = header('content-type') ?? '';
  const stated = contentType.split(';')[0]?.trim().toLowerCase() ?? '';
  const isBinary = stated === 'application/octet-stream';
  return {
    name: disposition.name,
    fileName: disposition.fileName ?? (isBinary ? '' : undefined),
    mimetype: MIME_TYPE.test(stated) ? stated : 'application/octet-stream',
    charset: charsetOf(contentType),
    encoding: header('content-transfer-encoding')?.trim().toLowerCase() ?? '7bit',
    headerCount: lines.length,
  };
}

export function charsetOf(contentType: string): string | undefined {
  return /; *charset *= *"?([\w:.-]+)/i.exec(contentType)?.[1];
}

function parseDisposition(raw: string, charsets: string[]) {
  // Decoded before it is split: in Shift_JIS and GBK a character can end in the byte of `\`.
  const value = decodeText(Buffer.from(raw, 'latin1'), charsets, 'A file or field name').trim();
  if (!/^form-data/i.test(value)) throw malformedForm('a part has no form-data disposition');

  const parameters = new Map<string, string>();
  for (let at = 'form-data'.length; at < value.length; at = PARAMETER.lastIndex) {
    PARAMETER.lastIndex = at;
    const match = PARAMETER.exec(value);
    if (!match) throw malformedForm("a part's Content-Disposition cannot be read");
    const [, key = '', escaped, literal, bare = ''] = match;
    const text = escaped?.replaceAll('\\"', '"') ?? literal ?? bare.trim();
    if (!parameters.has(key.toLowerCase())) parameters.set(key.toLowerCase(), text);
  }

  const read = (key: string) =>
    decodeExtended(parameters.get(`${key}*`)) ??
    parameters.get(key)?.replace(/%22|%0D|%0A/g, (escape) => BROWSER_ESCAPES[escape] ?? escape);
  const name = read('name');
  if (!name) throw malformedForm('a part has no field name');
  return { name, fileName: read('filename') };
}

/** RFC 8187: `UTF-8''%ED%95%9C.txt`. */
function decodeExtended(value: string | undefined): string | undefined {
  if (!value) return undefined;
  const [, charset, encoded = value] = /^([^']*)'[^']*'(.*)$/s.exec(value) ?? [];
  const bytes = Buffer.from(encoded)
    .toString('latin1')
    .replace(/%([0-9a-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
  return decodeText(Buffer.from(bytes, 'latin1'), [charset || 'utf-8'], 'A filename* value');
}
