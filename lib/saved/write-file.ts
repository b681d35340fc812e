import { addAbortSignal, PassThrough, pipeline } from 'node:stream';
import { cleanFileName } from '../common/file-names.js';
import { randomId } from '../common/ids.js';
import { refusal } from '../common/refusals.js';
import { GiB } from '../common/sizes.js';
import { isNodeStream } from '../common/streams.js';
import { keySegments } from '../storage/keys.js';
import type { ByteSource, Destination } from '../storage/storage.js';
import { notAKey, type SavedFile, type Store } from '../storage/store.js';
import { keepTempFiles } from '../files/keep-temp-files.js';
import { refuseBucketUrl } from '../files/save-target.js';
import type { Transaction } from '../files/transaction.js';
import type { Services } from '../files/upload-context.js';

// A stream tells no length. This much keeps S3's parts, which wait in memory, at 15 MiB.
const MOST_STREAMED_BYTES = 100 * GiB;

type Chunks = AsyncIterable<Uint8Array | string>;

/** Text is written as UTF-8. A Node stream and a web stream are both async iterables. */
export type WriteSource = Uint8Array | string | Chunks;

/** Saves bytes that the app has made, whole or not at all. */
export async function writeFile(
  services: Services,
  { store, key }: { store: Store; key: string },
  source: WriteSource,
  { overwrite = false, transaction }: { overwrite?: boolean; transaction?: Transaction },
): Promise<SavedFile> {
  const stream = isNodeStream(source) ? source : undefined;
  // An error before the first read is thrown by that read, and must not end the process.
  stream?.on('error', () => undefined);
  try {
    const destination = {
      ...destinationOf(key),
      overwrite,
      isUndoable: !!transaction,
      isUntouched: true,
    };
    const { file, undo } = await (typeof source === 'string' || ArrayBuffer.isView(source)
      ? store.publish(toBuffer(source), Buffer.byteLength(source), destination)
      : writeStream(
          services,
          store,
          transaction ? until(transaction.signal, source) : source,
          destination,
        ));
    transaction?.add({ undo });
    return file;
  } catch (error) {
    stream?.destroy();
    throw error;
  }
}

/** Goes through a temporary file, as a form's does, so the sweep finds what a crash leaves. */
async function writeStream(
  services: Services,
  store: Store,
  source: Chunks,
  destination: Destination,
) {
  const { storage, report } = services;
  let size = 0;
  async function* batches(): ByteSource {
    for await (const chunk of source) {
      const bytes = toBuffer(chunk);
      size += bytes.length;
      if (size > MOST_STREAMED_BYTES)
        throw refusal('FILE_TOO_LARGE', { fileName: destination.name, limit: MOST_STREAMED_BYTES });
      yield [bytes];
    }
  }

  const id = randomId();
  const stopKeeping = keepTempFiles(services, id);
  const cleaningFailed = (error: unknown) => report('Cleaning up after a write failed', error);
  let leftover: string | undefined;
  try {
    leftover = await storage.writeTemp(id, 1, batches(), MOST_STREAMED_BYTES);
    const saved = await store.publish(leftover, size, destination);
    if (!saved.undo) leftover = undefined;
    return saved;
  } finally {
    if (leftover) await storage.removeTemp(leftover).catch(cleaningFailed);
    await stopKeeping().catch(cleaningFailed);
  }
}

/** A rollback must not wait for a source that may never end. */
function until(signal: AbortSignal, source: Chunks): Chunks {
  const relay = addAbortSignal(signal, new PassThrough({ objectMode: true, highWaterMark: 1 }));
  return pipeline(source, relay, () => undefined);
}

export function destinationOf(key: string): Omit<Destination, 'overwrite'> {
  refuseBucketUrl(key);
  const segments = keySegments(key) ?? [];
  const name = segments.pop();
  if (name === undefined || key.endsWith('/')) throw notAKey();
  return { dir: segments.join('/'), folders: [], name: cleanFileName(name) };
}

function toBuffer(bytes: Uint8Array | string): Buffer {
  if (typeof bytes === 'string') return Buffer.from(bytes);
  if (ArrayBuffer.isView(bytes))
    return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  throw new TypeError('A stream to write must give bytes or text.');
}
