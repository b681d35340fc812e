import { addAbortSignal, type Readable } from 'node:stream';
import { GetObjectCommand, type GetObjectCommandOutput } from '@aws-sdk/client-s3';
import { ChunkList } from '../../common/chunk-list.js';
import { retry } from '../../common/retry.js';
import { MiB } from '../../common/sizes.js';
import { hasCode, UploadError } from '../../common/upload-error.js';
import { fileChanged } from '../file-changed.js';
import type { ByteRange } from '../storage.js';
import type { S3Connection } from './s3-connection.js';
import { isSilence, s3StatusOf } from './s3-failure.js';

const WINDOW_BYTES = 5 * MiB;
// Four tries for a window that brings no byte.
const BACKOFF = { firstPauseMs: 200, longestPauseMs: 400, totalMs: 1000 };

export const byteRange = ({ start, end }: ByteRange) => `bytes=${start}-${end}`;

const bare = (etag = '') => etag.replace(/^W\/|"/g, '');

const isPassing = (error: unknown) => hasCode(error, 'STORAGE_UNAVAILABLE') && !isSilence(error);

/** The SDK compares a checksum with the bytes only after the last of them. */
const hasChecksum = (window: GetObjectCommandOutput) =>
  Object.entries(window).some(([name, value]) => value && /^Checksum(?!Type)/.test(name));

/**
 * Fetches a window at a time, so that a slow reader holds none of the client's few sockets, and
 * goes on from the last byte when a connection breaks. It fails if the object is replaced
 * meanwhile, or does not have `etag`.
 */
export async function* readObject(
  connection: S3Connection,
  address: { Bucket: string; Key: string },
  range?: ByteRange,
  etag?: string,
): AsyncGenerator<Buffer> {
  let { start, end } = range ?? { start: 0, end: Infinity };

  async function fetchWindow(): Promise<ChunkList> {
    const chunks = new ChunkList();
    let needsCheck = false;
    const consume = async (window: GetObjectCommandOutput, signal: AbortSignal) => {
      const body = addAbortSignal(signal, window.Body as Readable);
      const [, first = 0, size = window.ContentLength] =
        /(\d+)-\d+\/(\d+)/.exec(window.ContentRange ?? '') ?? [];
      etag ??= window.ETag;
      if (bare(window.ETag) !== bare(etag) || Number(first) !== start) {
        body.destroy();
        throw fileChanged();
      }
      end = Math.min(end, Number(size ?? 0) - 1);
      needsCheck = hasChecksum(window);
      for await (const chunk of body) chunks.add(chunk as Buffer);
    };
    const Range = byteRange({ start, end: Math.min(start + WINDOW_BYTES - 1, end) });
    try {
      await connection.send(new GetObjectCommand({ ...address, Range, IfMatch: etag }), {
        consume,
      });
    } catch (error) {
      // An empty object has no first byte to ask for.
      if (end === Infinity && s3StatusOf(error) === 416) end = -1;
      // Bytes that have failed their check, or were cut off before it, are not kept.
      else if (needsCheck || chunks.length === 0 || !isPassing(error)) throw error;
    }
    return chunks;
  }

  while (start <= end) {
    const chunks = await retry(fetchWindow, isPassing, BACKOFF);
    if (chunks.length === 0 && start <= end)
      throw new UploadError('STORAGE_FAILED', "The server's storage gave no bytes of the file.");
    start += chunks.length;
    yield* chunks.take();
  }
}
