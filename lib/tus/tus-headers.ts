import type { IncomingHttpHeaders } from 'node:http';
import { UploadError } from '../common/upload-error.js';
import { mediaTypeOf } from '../http/media-type.js';
import { parseTusUrl } from './tus-url.js';

export const BYTES_TYPE = 'application/offset+octet-stream';
export const CHECKSUM_ALGORITHMS = ['sha1', 'sha256', 'sha512', 'md5'];

export interface Checksum {
  algorithm: string;
  digest: Buffer;
}

/** A piece, or the whole that the pieces with these keys make. */
export type Concat = { kind: 'piece' } | { kind: 'whole'; keys: string[] };

export const invalidHeader = (name: string, cause: string) =>
  new UploadError('HEADER_INVALID', `${name} ${cause}.`);

export function readHeader(headers: IncomingHttpHeaders, name: string): string | undefined {
  return headers[name.toLowerCase()]?.toString();
}

export function checkBytesType(headers: IncomingHttpHeaders): void {
  if (mediaTypeOf(headers) === BYTES_TYPE) return;
  throw new UploadError('BODY_UNSUPPORTED', `Content-Type must be ${BYTES_TYPE}.`);
}

/** Offsets count the file's own bytes, so an encoded body would be stored as it came. */
export function checkUnencoded(headers: IncomingHttpHeaders): void {
  for (const name of ['Content-Encoding', 'Transfer-Encoding']) {
    if (/^(identity|chunked|)$/i.test(readHeader(headers, name) ?? '')) continue;
    const message = `${name} must not compress the bytes of a tus upload.`;
    throw new UploadError('ENCODING_UNSUPPORTED', message);
  }
}

export function readSize(headers: IncomingHttpHeaders, name: string): number | undefined {
  const text = readHeader(headers, name);
  if (text === undefined) return undefined;
  if (/^\d+$/.test(text) && Number.isSafeInteger(Number(text))) return Number(text);
  throw invalidHeader(name, 'must be a whole number of bytes');
}

/** The length of a new upload, or `undefined` if it is deferred. */
export function readNewLength(headers: IncomingHttpHeaders): number | undefined {
  const length = readSize(headers, 'Upload-Length');
  const deferral = readHeader(headers, 'Upload-Defer-Length');
  if (deferral === undefined) {
    if (length !== undefined) return length;
    throw invalidHeader('Upload-Length', 'is missing, and so is Upload-Defer-Length');
  }
  if (deferral !== '1') throw invalidHeader('Upload-Defer-Length', 'must be 1');
  if (length === undefined) return undefined;
  throw invalidHeader('Upload-Defer-Length', 'cannot come with Upload-Length');
}

export function readChecksum(headers: IncomingHttpHeaders): Checksum | undefined {
  const text = readHeader(headers, 'Upload-Checksum');
  if (text === undefined) return undefined;
  const [name = '', encoded = '', ...rest] = text.split(' ');
  const algorithm = name.toLowerCase();
  if (!CHECKSUM_ALGORITHMS.includes(algorithm)) {
    throw invalidHeader('Upload-Checksum', `must use one of ${CHECKSUM_ALGORITHMS.join(', ')}`);
  }
  const digest = decodeBase64(encoded);
  if (digest?.length && rest.length === 0) return { algorithm, digest };
  throw invalidHeader('Upload-Checksum', 'must be an algorithm, a space and a digest in base64');
}

/** The listed URLs are only searched for their keys. */
export function readConcat(headers: IncomingHttpHeaders): Concat | undefined {
  const text = readHeader(headers, 'Upload-Concat');
  if (text === undefined) return undefined;
  if (text === 'partial') return { kind: 'piece' };
  const urls = text.startsWith('final;') ? text.slice('final;'.length).match(/[^ ]+/g) : null;
  if (!urls) throw invalidHeader('Upload-Concat', 'must be "partial", or "final;" and URLs');
  const keys = urls.map((url, index) => {
    const { key } = parseTusUrl(url);
    if (key) return key;
    throw invalidHeader('Upload-Concat', `lists as piece ${index + 1} a URL that is no upload's`);
  });
  return { kind: 'whole', keys };
}

/** Node's own decoder skips what it does not know, and so would misread it. */
export function decodeBase64(text: string): Buffer | undefined {
  const digits = /^([\w+/-]*)={0,2}$/.exec(text)?.[1];
  return digits === undefined || digits.length % 4 === 1 ? undefined : Buffer.from(text, 'base64');
}
