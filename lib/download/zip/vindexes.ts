import type { Readable } from 'node:stream';
import { ChunkList } from '../../common/chunk-list.js';
import { refusal } from '../../common/refusals.js';
import { MiB } from '../../common/sizes.js';
import { UploadError } from '../../common/upload-error.js';
import { checkEntryCount } from './zip-plan.js';

const FIELD = 'DEXTUploadX5_VIndexes';
// A Korean letter takes 15 bytes here, so 10,000 paths of 100 letters fit.
const MAX_BODY_BYTES = 16 * MiB;

const invalid = (cause: string) => new UploadError('VINDEXES_INVALID', `${FIELD} ${cause}.`);

/** Each vindex is percent-encoded, and the list is joined with commas. */
export function parseVindexes(body: unknown, most: number): string[] {
  const list = (body as Record<string, unknown> | undefined)?.[FIELD];
  if (typeof list !== 'string') throw invalid('must be sent once, in a URL-encoded form');
  const vindexes = list.split(',', Math.min(most + 1, MAX_BODY_BYTES));
  checkEntryCount(vindexes.length, most);
  if (!vindexes.some(Boolean)) throw invalid('is empty');
  try {
    return vindexes.filter(Boolean).map(decodeURIComponent);
  } catch {
    throw invalid('has a broken percent escape');
  }
}

/** Reads a URL-encoded body far larger than the 100 kB that Express takes. */
export function readLargeForm(req: Readable): Promise<Record<string, string>> {
  return new Promise((resolve, reject) => {
    const chunks = new ChunkList();
    const onData = (chunk: Buffer) => {
      chunks.add(chunk);
      if (chunks.length <= MAX_BODY_BYTES) return;
      req.off('data', onData).off('end', onEnd).pause();
      reject(refusal('REQUEST_TOO_LARGE', { limit: MAX_BODY_BYTES }));
    };
    const onEnd = () =>
      resolve(Object.fromEntries(new URLSearchParams(chunks.takeBuffer().toString())));
    req.on('data', onData).on('end', onEnd);
    req.on('close', () => reject(new UploadError('REQUEST_ABORTED', 'The request was cut off.')));
  });
}
