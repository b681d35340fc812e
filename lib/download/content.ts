import { createHash } from 'node:crypto';
import type { Readable } from 'node:stream';
import type { ReadBuffers } from '../common/read-buffers.js';
import type { ByteRange, OpenFile } from '../storage/storage.js';

/** Something to download. Only what has an ETag can be read by range, or more than once. */
export interface Content {
  size?: number;
  modified?: Date;
  etag?: string;
  read(range?: ByteRange, buffers?: ReadBuffers): AsyncIterable<Buffer> | Iterable<Buffer>;
  close(): Promise<void> | void;
  signUrl?: OpenFile['signUrl'];
}

export function fileContent(file: OpenFile): Content {
  return { ...file, read: (range, buffers) => readFile(file, range, buffers) };
}

export function readFile(file: OpenFile, range?: ByteRange, buffers?: ReadBuffers) {
  return file.size === 0 ? [] : file.read(range ?? { start: 0, end: file.size - 1 }, buffers);
}

export function bufferContent(bytes: Uint8Array): Content {
  const buffer = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  return {
    size: buffer.length,
    etag: `"${createHash('sha256').update(buffer).digest('base64url')}"`,
    read: (range) => [range ? buffer.subarray(range.start, range.end + 1) : buffer],
    close: () => undefined,
  };
}

export function streamContent(stream: Readable, size: number | undefined): Content {
  // Reading rethrows an error. Without a listener, one that is never read would end the process.
  stream.on('error', () => undefined);
  return { size, read: () => readStream(stream, size), close: () => void stream.destroy() };
}

async function* readStream(stream: Readable, size: number | undefined) {
  let sent = 0;
  let last: Buffer | undefined;
  for await (const given of stream as AsyncIterable<Buffer | string>) {
    const chunk = typeof given === 'string' ? Buffer.from(given) : given;
    sent += chunk.length;
    if (sent > (size ?? Infinity)) break;
    // The chunk that completes the length waits, in case the stream goes on.
    if (sent === size) last ??= chunk;
    else yield chunk;
  }
  if (sent !== (size ?? sent))
    throw new Error(`The stream is not the ${size} bytes that were stated.`);
  if (last) yield last;
}
