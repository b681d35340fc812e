import { foldName } from '../common/file-names.js';
import { UploadError } from '../common/upload-error.js';
import { fileChanged } from './file-changed.js';
import { keySegments } from './keys.js';
import type { Destination, Published, SourceFile, Storage, TempSource } from './storage.js';

export interface SavedFile extends Published {
  size: number;
  /** The store's name. A file in the default store has none. */
  store?: string;
  /** There if the store has a `publicUrl`. */
  url?: string;
}

/** A save that has happened. */
export interface Save {
  file: SavedFile;
  /** Reads the file's `savedPath`. */
  storage: Pick<Storage, 'read'>;
  /** As a `Publication`'s. */
  undo?: () => Promise<void>;
}

export interface StoreSettings {
  /** The default store has none. */
  name?: string;
  storage: Storage;
  /** An absolute target inside this folder counts from the store's root, on S3 too. */
  uploadDir: string;
  publicUrl?: string;
}

/** One place for saved files. Every save goes through here. */
export class Store {
  readonly name?: string;
  readonly storage: Storage;
  readonly uploadDir: string;
  readonly #publicUrl?: string;
  /** What saves of a file name must wait for, by that name, folded. */
  readonly #holds = new Map<string, Promise<unknown>>();

  /** `tempStorage` is the default store's, where files wait. */
  constructor(
    { name, storage, uploadDir, publicUrl }: StoreSettings,
    private readonly tempStorage = storage,
  ) {
    [this.name, this.storage, this.uploadDir] = [name, storage, uploadDir];
    this.#publicUrl = publicUrl?.replace(/\/*$/, '/');
  }

  /** For messages. */
  get title(): string {
    return this.name ? `store "${this.name}"` : 'default store';
  }

  url(key: string): string {
    if (!this.#publicUrl)
      throw new UploadError('MISCONFIGURED', `The ${this.title} has no publicUrl.`);
    const segments = keySegments(key);
    if (!segments?.length) throw notAKey();
    // An apostrophe would end an attribute that is quoted with one.
    return this.#publicUrl + segments.map(encodeURIComponent).join('/').replaceAll("'", '%27');
  }

  /** Saves a file that waits. As with `Storage.publish`, it stays only if the save is undoable. */
  async publish(source: TempSource, size: number, destination: Destination): Promise<Save> {
    const { storage, tempStorage } = this;
    if (storage === tempStorage) {
      if (this.#holds.size > 0) await this.#holds.get(foldName(destination.name));
      return this.describe(await storage.publish(source, size, destination), size);
    }
    const use = destination.isUndoable ? 'link' : 'take';
    const read = () => exactly(size, Buffer.isBuffer(source) ? [source] : tempStorage.read(source));
    if (Buffer.isBuffer(source)) return this.copyIn({ size, read, use }, destination);

    const waiting = { storage: tempStorage, location: source };
    const save = await this.copyIn({ ...waiting, size, read, use }, destination);
    // The file is saved, so a temporary one that will not go is left to the sweep.
    if (use === 'take') await tempStorage.removeTemp(source).catch(() => undefined);
    return save;
  }

  async copyIn(source: SourceFile, destination: Destination): Promise<Save> {
    await this.#holds.get(foldName(destination.name));
    return this.describe(await this.storage.copyIn(source, destination), source.size);
  }

  /** Makes saves of this file name wait until `work` has ended. */
  holdSaves(name: string, work: Promise<unknown>): void {
    const id = foldName(name);
    const all = Promise.allSettled([this.#holds.get(id), work]).then(() => {
      if (this.#holds.get(id) === all) this.#holds.delete(id);
    });
    this.#holds.set(id, all);
  }

  /** Whether two keys lead to one file, however they are spelt. */
  async isSame(key: string, other: string): Promise<boolean> {
    const [a, b] = [key, other].map((each) => keySegments(each)?.join('/'));
    return !!a && !!b && (a === b || !!(await this.storage.tree().isSame?.(a, b)));
  }

  describe({ undo, ...published }: Published & Pick<Save, 'undo'>, size: number): Save {
    const file: SavedFile = { ...published, size };
    if (this.name) file.store = this.name;
    if (this.#publicUrl) file.url = this.url(file.key);
    return { file, storage: this.storage, undo };
  }
}

export const notAKey = () =>
  new UploadError('TARGET_INVALID', "A key must be a file's path under the upload folder.");

/** A temporary file has no ETag to show that it has changed, and a short copy must not be saved. */
async function* exactly(size: number, chunks: AsyncIterable<Buffer> | Buffer[]) {
  let length = 0;
  for await (const chunk of chunks) {
    if ((length += chunk.length) > size) break;
    yield chunk;
  }
  if (length !== size) throw fileChanged();
}
