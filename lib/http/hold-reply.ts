import type { ServerResponse } from 'node:http';
import type { Reply } from './replies.js';
import { MiB } from '../common/sizes.js';

const MAX_RECORDED_BYTES = MiB;
const RECORDED_HEADERS = ['content-type', 'content-disposition', 'location'];

type Writer = (...args: unknown[]) => unknown;

/** Keeps the end of a reply back until `beforeEnd`, which must not reject, has run. */
export function holdReply(
  res: ServerResponse,
  recordsBody: boolean,
  beforeEnd: (reply: Reply) => Promise<void>,
): void {
  const write = res.write.bind(res) as Writer;
  const end = res.end.bind(res) as Writer;
  const chunks: Buffer[] = [];
  let size = 0;
  let isEnding = false;

  const record = ([chunk, encoding]: unknown[]) => {
    if (!recordsBody || size > MAX_RECORDED_BYTES) return;
    const bytes = toBytes(chunk, encoding);
    size += bytes.length;
    chunks.push(bytes);
  };

  res.write = (...args: unknown[]) => {
    if (isEnding) return false;
    record(args);
    return write(...args) as boolean;
  };

  res.end = (...args: unknown[]) => {
    if (isEnding) return res;
    record(args);
    // Fixes the headers as a real end would, so that `headersSent` is true from here on.
    if (!res.headersSent) res.writeHead(res.statusCode);
    isEnding = true;
    const headers = RECORDED_HEADERS.filter((name) => res.hasHeader(name));
    beforeEnd({
      status: res.statusCode,
      headers: Object.fromEntries(headers.map((name) => [name, String(res.getHeader(name))])),
      body: Buffer.concat(size > MAX_RECORDED_BYTES ? [] : chunks),
    })
      .then(() => end(...args))
      .catch((error: Error) => res.destroy(error));
    return res;
  };
}

function toBytes(chunk: unknown, encoding: unknown): Buffer {
  if (ArrayBuffer.isView(chunk)) return Buffer.from(chunk as Uint8Array);
  const text = typeof chunk === 'string' ? chunk : '';
  return Buffer.from(text, typeof encoding === 'string' ? (encoding as BufferEncoding) : 'utf8');
}
