import { posix } from 'node:path';
import { Readable } from 'node:stream';
import { UploadError } from '../common/upload-error.js';
import { fileNotFound } from '../storage/keys.js';
import type { TreeEntry } from '../storage/storage.js';
import { findOrphans, type OrphanOptions } from './orphans.js';
import { runTransaction, type StorageTransaction } from './storage-transaction.js';
import type { SavedFile } from '../files/temp-file.js';
import type { Services } from '../files/upload-context.js';
import { writeFile, type WriteSource } from './write-file.js';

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
  write(
    key: string,
    source: WriteSource,
    options: { overwrite?: boolean } = {},
  ): Promise<SavedFile> {
    return writeFile(this.#services, key, source, { overwrite: options.overwrite }).catch(
      this.#rethrow,
    );
  }

  /** Says whether there was such a file. */
  remove(key: string): Promise<boolean> {
    return this.#services.storage.tree().remove(key).catch(this.#rethrow);
  }

  /** Every file under a folder, read as you iterate. */
  async *list(dir = ''): AsyncGenerator<StoredFile, void, undefined> {
    for await (const entry of this.#filesUnder(dir)) yield describe(entry);
  }

  /**
   * Gives what `work` gives. If it throws, its saves and writes are undone and its removals never
   * happen. If it returns, all of them are final. So let its last step commit your database.
   */
  transaction<T>(work: (tx: StorageTransaction) => T | Promise<T>): Promise<T> {
    return runTransaction(this.#services, work);
  }

  /** The files under a folder that the app does not refer to. It removes none of them. */
  async *orphans(dir: string, options: OrphanOptions): AsyncGenerator<StoredFile, void, undefined> {
    for await (const entry of findOrphans(this.#filesUnder(dir), options)) yield describe(entry);
  }

  async *#filesUnder(dir: string): AsyncGenerator<TreeEntry> {
    const { storage, report } = this.#services;
    try {
      for await (const entry of storage.tree().walk(dir)) {
        if (entry.isUnreachable) report('A listing left out a name that cannot be read', entry.key);
        else if (!entry.isFolder) yield entry;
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

  readonly #rethrow = (error: unknown): never => {
    throw this.#services.translate(error);
  };
}

function describe({ key, size, modified }: TreeEntry): StoredFile {
  return { key, name: posix.basename(key), size, modified };
}
