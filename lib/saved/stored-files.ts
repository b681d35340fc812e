import { posix } from 'node:path';
import { Readable } from 'node:stream';
import { UploadError } from '../common/upload-error.js';
import { storeNamedIn } from '../files/save-target.js';
import { fileNotFound, keySegments } from '../storage/keys.js';
import type { TreeEntry } from '../storage/storage.js';
import type { SavedFile, Store } from '../storage/store.js';
import type { StoreName } from '../storage/stores.js';
import { findOrphans, type OrphanOptions } from './orphans.js';
import { runTransaction, type StorageTransaction } from './storage-transaction.js';
import { beginMove, copyFile } from './transfer.js';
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

export interface TransferOptions {
  /** The target's store. `null` is the default store. @default the source's */
  store?: StoreName;
  /** @default false: a taken name gets ` (1)` */
  overwrite?: boolean;
}

/** The saved files of one store, by key, on disk or on S3. */
export class StoredFiles {
  readonly #services: Services;
  readonly #store: Store;

  /** @internal */
  constructor(services: Services, store?: StoreName) {
    this.#services = services;
    this.#store = services.stores.get(store);
  }

  /** @internal */
  static servicesOf(files: StoredFiles): Services {
    return files.#services;
  }

  /** The same methods, on a store that the `stores` option names. */
  in(store: StoreName): StoredFiles {
    try {
      return new StoredFiles(this.#services, store);
    } catch (error) {
      return this.#rethrow(error);
    }
  }

  /** The store's `publicUrl` and the key, percent-encoded. It does not look for the file. */
  url(key: string): string {
    try {
      return this.#store.url(key);
    } catch (error) {
      return this.#rethrow(error);
    }
  }

  /** Gives `undefined` if there is no such file. */
  async stat(key: string): Promise<StoredFile | undefined> {
    const entry = await this.#store.storage.tree().stat(key).catch(this.#rethrow);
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
    const { overwrite } = options;
    return writeFile(this.#services, this.#target(key, options), source, { overwrite }).catch(
      this.#rethrow,
    );
  }

  /** As `write`, of a saved file's bytes. They do not leave the disk or S3 if they need not. */
  async copy(from: string, to: string, options: TransferOptions = {}): Promise<SavedFile> {
    const [source, target] = [{ store: this.#store, key: from }, this.#target(to, options)];
    const copying = copyFile(source, target, { overwrite: !!options.overwrite });
    return (await copying.catch(this.#rethrow)).file;
  }

  /** As `copy`, and then removes the source. A failure may leave both files, but never neither. */
  async move(from: string, to: string, options: TransferOptions = {}): Promise<SavedFile> {
    const [source, target] = [{ store: this.#store, key: from }, this.#target(to, options)];
    const moving = beginMove(source, target, { overwrite: !!options.overwrite });
    const { file, removeSource } = await moving.catch(this.#rethrow);
    await removeSource?.().catch(this.#rethrow);
    return file;
  }

  /** Says whether there was such a file. */
  remove(key: string): Promise<boolean> {
    return this.#store.storage.tree().remove(key).catch(this.#rethrow);
  }

  /** Removes a folder with all that is in it, and gives the number of files. Never the root. */
  async removeFolder(dir: string): Promise<number> {
    if (!keySegments(dir)?.length) {
      const message = "removeFolder takes a folder's path under the store's root, never the root.";
      this.#rethrow(new UploadError('TARGET_INVALID', message));
    }
    return this.#store.storage.tree().removeFolder(dir).catch(this.#rethrow);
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
    return runTransaction(this.#services, this.#store, work);
  }

  /** The files under a folder that the app does not refer to. It removes none of them. */
  async *orphans(dir: string, options: OrphanOptions): AsyncGenerator<StoredFile, void, undefined> {
    for await (const entry of findOrphans(this.#filesUnder(dir), dir, options))
      yield describe(entry);
  }

  #target(key: string, options: object) {
    return { store: this.in(storeNamedIn(options, this.#store.name)).#store, key };
  }

  async *#filesUnder(dir: string): AsyncGenerator<TreeEntry> {
    const { report } = this.#services;
    try {
      for await (const entry of this.#store.storage.tree().walk(dir)) {
        if (entry.isUnreachable) report('A listing left out a name that cannot be read', entry.key);
        else if (!entry.isFolder) yield entry;
      }
    } catch (error) {
      this.#rethrow(error);
    }
  }

  async *#read(key: string, { start = 0, end = Infinity }: ReadRange): AsyncGenerator<Buffer> {
    const file = await this.#store.storage.tree().open(key).catch(this.#rethrow);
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
