import { lookup } from 'mime-types';
import { cleanFileName, cleanPath, extensionOf, PATH_SEPARATOR } from '../common/file-names.js';
import { describeSize, KiB } from '../common/sizes.js';
import { UploadError } from '../common/upload-error.js';
import type { UploadContext } from '../files/upload-context.js';
import { FormBody } from '../form/form-body.js';
import { tryDecoding } from '../multipart/charset.js';
import type { IncomingFile, MulterLimits } from '../rules/upload-rules.js';
import { decodeBase64, invalidHeader } from './tus-headers.js';

const HEADER = 'Upload-Metadata';
const MAX_HEADER_BYTES = 8 * KiB;
const UNTYPED = 'application/octet-stream';
const DEFAULT_FIELD = 'file';
/** These describe the file. Every other key is the page's own. */
const FILE_KEYS = ['filename', 'name', 'filetype', 'type', 'relativePath', 'absolutePath', 'field'];

/** What an upload's metadata says. */
export interface Description {
  file: Omit<IncomingFile, 'id'>;
  /** The page's own keys, as they were sent and as a form's fields. */
  metadata: Record<string, string>;
  fields: Record<string, unknown>;
}

/** `key base64,key base64`. A value can hold any bytes: what is not text reads as U+FFFD. */
export function parseMetadata(header: string, charset = 'utf-8'): Map<string, string> {
  const decode = (bytes: Buffer) => tryDecoding(bytes, ['utf-8', charset]) ?? bytes.toString();
  const pairs = new Map<string, string>();
  for (const pair of header === '' ? [] : header.split(',')) {
    // Node joins repeated headers with a comma and a space.
    const [sentKey = '', encoded = '', ...rest] = pair.match(/[^ \t]+/g) ?? [];
    const key = decode(Buffer.from(sentKey, 'latin1'));
    const value = rest.length === 0 ? decodeBase64(encoded) : undefined;
    // A space and padded base64 is a value without a key, not a key without a value.
    if (key === '' || /^ [\w+/]+=+$/.test(pair)) throw invalidHeader(HEADER, 'has an empty key');
    if (pairs.has(key)) throw invalidHeader(HEADER, `has the key "${key}" twice`);
    if (!value) throw invalidHeader(HEADER, `has a value for "${key}" that is not base64`);
    pairs.set(key, decode(value));
  }
  return pairs;
}

export function readDescription({ rules, limits }: UploadContext, header = ''): Description {
  const limit = Math.min(MAX_HEADER_BYTES, limits.textSize);
  if (header.length > limit) throw overLimit(`is over the limit of ${describeSize(limit)}`, limit);
  const pairs = parseMetadata(header, rules.charset);
  const own = [...pairs].filter(([key]) => !FILE_KEYS.includes(key));
  checkFieldLimits(own, limits.multer);
  const fields = asFields(own, limits.multer.fieldNestingDepth);
  return { file: describeFile(pairs), metadata: Object.fromEntries(own), fields };
}

function describeFile(pairs: Map<string, string>): Description['file'] {
  const originalName = cleanFileName(pairs.get('filename') || pairs.get('name') || '');
  const extension = extensionOf(originalName);
  const statedType = pairs.get('filetype') || pairs.get('type') || '';
  const type = /^[\w.+-]+\/[\w.+-]+/.exec(statedType)?.[0].toLowerCase() ?? UNTYPED;
  // The path ends with the file's name. Uppy's `null` for a loose file so leaves no folder either.
  const folders = (pairs.get('relativePath') ?? '').split(PATH_SEPARATOR).slice(0, -1);
  return {
    originalName,
    extension,
    mimetype: (type === UNTYPED && lookup(extension)) || type,
    fieldName: pairs.get('field') || DEFAULT_FIELD,
    controlId: '',
    uniqueId: '',
    folder: cleanPath(`${folders.join('/')}/`).join('/'),
  };
}

/** The page's own keys become a form's fields, so multer's limits on those hold for them too. */
function checkFieldLimits(pairs: [string, string][], limits: MulterLimits): void {
  const check = (amount: number, limit = Infinity, unit: string, field?: string) => {
    const place = field === undefined ? '' : `: "${field.slice(0, 100)}"`;
    if (amount > limit)
      throw overLimit(`is over the limit of ${limit} ${unit}${place}`, limit, field);
  };
  check(pairs.length, limits.fields, 'text fields');
  check(pairs.length + 1, limits.parts, 'parts, with the file');
  for (const [key, value] of pairs) {
    check(key.length, limits.fieldNameSize, 'characters in a key', key);
    check(Buffer.byteLength(value), limits.fieldSize, 'bytes in a value', key);
    for (const [, index] of key.matchAll(/\[(\d+)\]/g))
      check(Number(index), limits.fieldArrayIndexLimit, 'for an index', key);
  }
}

const overLimit = (cause: string, limit: number, field?: string) =>
  new UploadError('FIELD_LIMIT', `${HEADER} ${cause}.`, undefined, { field, limit });

function asFields(pairs: [string, string][], maxDepth = Infinity): Record<string, unknown> {
  const body = new FormBody();
  for (const [key, value] of pairs) {
    if (key.split('[').length - 1 > maxDepth) {
      throw invalidHeader(HEADER, `has a key that nests deeper than ${maxDepth} levels`);
    }
    try {
      body.add(key, value);
    } catch {
      throw invalidHeader(HEADER, `has the key "${key}", which cannot be a field's name`);
    }
  }
  return body.fields;
}
