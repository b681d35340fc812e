import { posix } from 'node:path';
import { Readable } from 'node:stream';
import { cleanFileName } from '../common/file-names.js';
import { randomId } from '../common/ids.js';
import { refusal } from '../common/refusals.js';
import { GiB } from '../common/sizes.js';
import { isNodeStream } from '../common/streams.js';
import { UploadError } from '../common/upload-error.js';
import { fileNotFound, keySegments } from '../storage/keys.js';
import type { ByteSource, Destination, TreeEntry } from '../storage/storage.js';
import type { Services } from './upload-context.js';
import { keepTempFiles } from './keep-temp-files.js';
import type { SavedFile } from './temp-file.js';

// A stream tells no length. This much keeps S3's parts, which wait in memory, at 15 MiB.
const MOST_STREAMED_BYTES = 100 * GiB;

export interface StoredFile {
  key: string;
  name: string;
  size: number;
  modified: Date;
}

/** Both ends are included, as in HTTP. Without `end`, or with one past the file's, it is the rest. */
export interface ReadRange {
  start?: number;
  end?: number;
}

/** Text is written as UTF-8. A Node stream and a web stream are both async iterables. */
export type WriteSource = Uint8Array | string | AsyncIterable<Uint8Array | string>;

/** Saved files by key, on disk or on S3. */
export class StoredFiles {
  readonly #services: Services;

  /** @internal */
  constructor(services: Services) {
    this.#services = services;
  }

  /** Gives `undefined` if there is no such file. */
  async stat(key: string): Promise<StoredFile | undefined> {
    const entry = await this.#services.storage.tree().stat(key).catch(this.#rethrow);
    return entry && !entry.isFolder ? describe(entry) : undefined;
  }

  /** The file is opened when the stream is first read. If it is missing, the stream fails. */
  read(key: string, range: ReadRange = {}): Readable {
    return Readable.from(this.#read(key, range), { objectMode: false });
  }

  /** As a save: whole or not at all, and a taken name gets ` (1)` unless `overwrite` is set. */
  async write(
    key: string,
    source: WriteSource,
    options: { overwrite?: boolean } = {},
  ): Promise<SavedFile> {
    const stream = isNodeStream(source) ? source : undefined;
    // An error before the first read is thrown by that read, and must not end the process.
    stream?.on('error', () => undefined);
    try {
      const destination = destinationOf(key, options.overwrite ?? false);
      if (typeof source !== 'string' && !ArrayBuffer.isView(source)) {
        return await this.#writeStream(source, destination);
      }
      const bytes = toBuffer(source);
      const published = await this.#services.storage.publish(bytes, bytes.length, destination);
      return { ...published, size: bytes.length };
    } catch (error) {
      stream?.destroy();
      return this.#rethrow(error);
    }
  }

  /** Says whether there was such a file. */
  remove(key: string): Promise<boolean> {
    return this.#services.storage.tree().remove(key).catch(this.#rethrow);
  }

  /** Every file under a folder, read as you iterate. */
  async *list(dir = ''): AsyncGenerator<StoredFile, void, undefined> {
    const { storage, report } = this.#services;
    try {
      for await (const entry of storage.tree().walk(dir)) {
        if (entry.isUnreachable) report('A listing left out a name that cannot be read', entry.key);
        else if (!entry.isFolder) yield describe(entry);
      }
    } catch (error) {
      this.#rethrow(error);
    }
  }

  async *#read(key: string, { start = 0, end = Infinity }: ReadRange): AsyncGenerator<Buffer> {
    const file = await this.#services.storage.tree().open(key).catch(this.#rethrow);
    try {
      if (!file) throw fileNotFound(key);
      if (file.size === 0 && start === 0) return;
      const last = Math.min(end, file.size - 1);
      if (!Number.isInteger(start) || !Number.isInteger(last) || start < 0 || start > last) {
        const message = `The range ${start}-${end} is not within the file's ${file.size} bytes.`;
        throw new UploadError('RANGE_UNSATISFIABLE', message);
      }
      yield* file.read({ start, end: last });
    } catch (error) {
      this.#rethrow(error);
    } finally {
      await file?.close();
    }
  }

  /** Goes through a temporary file, as a form's does, so the sweep finds what a crash leaves. */
  async #writeStream(source: AsyncIterable<Uint8Array | string>, destination: Destination) {
    const { storage, report } = this.#services;
    let size = 0;
    async function* batches(): ByteSource {
      for await (const chunk of source) {
        const bytes = toBuffer(chunk);
        size += bytes.length;
        if (size > MOST_STREAMED_BYTES)
          throw refusal('FILE_TOO_LARGE', {
            fileName: destination.name,
            limit: MOST_STREAMED_BYTES,
          });
        yield [bytes];
      }
    }

    const id = randomId();
    const stopKeeping = keepTempFiles(this.#services, id);
    const cleaningFailed = (error: unknown) => report('Cleaning up after a write failed', error);
    let location: string | undefined;
    try {
      location = await storage.writeTemp(id, 1, batches(), MOST_STREAMED_BYTES);
      return { ...(await storage.publish(location, size, destination)), size };
    } catch (error) {
      if (location) await storage.removeTemp(location).catch(cleaningFailed);
      throw error;
    } finally {
      await stopKeeping().catch(cleaningFailed);
    }
  }

  readonly #rethrow = (error: unknown): never => {
    throw this.#services.translate(error);
  };
}

function describe({ key, size, modified }: TreeEntry): StoredFile {
  return { key, name: posix.basename(key), size, modified };
}

function destinationOf(key: string, overwrite: boolean): Destination {
  const segments = keySegments(key) ?? [];
  const name = segments.pop();
  if (name === undefined || key.endsWith('/')) {
    throw new UploadError('TARGET_INVALID', "A key must be a file's path under the upload folder.");
  }
  return { dir: segments.join('/'), folders: [], name: cleanFileName(name), overwrite };
}

function toBuffer(bytes: Uint8Array | string): Buffer {
  if (typeof bytes === 'string') return Buffer.from(bytes);
  if (ArrayBuffer.isView(bytes))
    return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  throw new TypeError('A stream to write must give bytes or text.');
}
