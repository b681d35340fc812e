import { foldName } from '../common/file-names.js';
import { UploadError } from '../common/upload-error.js';
import { FileItem } from '../files/file-item.js';
import { type SaveOptions, storeNamedIn } from '../files/save-target.js';
import { Transaction } from '../files/transaction.js';
import type { Services } from '../files/upload-context.js';
import { keySegments } from '../storage/keys.js';
import type { SavedFile, Store } from '../storage/store.js';
import { type StoreName, Stores } from '../storage/stores.js';
import { insist, planRemoval } from './removal.js';
import { beginMove, copyFile, type Place } from './transfer.js';
import { writeFile, type WriteSource } from './write-file.js';

/** What `storage.transaction` gives its work. Nothing here can overwrite. */
export interface StorageTransaction {
  /** As `file.save`. */
  save(file: FileItem, target?: string | Omit<SaveOptions, 'overwrite'>): Promise<SavedFile>;
  /** As `storage.write`. */
  write(key: string, source: WriteSource): Promise<SavedFile>;
  /** As `storage.copy`. */
  copy(from: string, to: string, options?: { store?: StoreName }): Promise<SavedFile>;
  /** As `storage.move`, but the source stays until the work has returned. */
  move(from: string, to: string, options?: { store?: StoreName }): Promise<SavedFile>;
  /**
   * Once the work has returned, removes the file that has this key now, unless this transaction
   * has saved or moved it there.
   */
  remove(key: string): void;
  /** The same transaction, on another store. */
  in(store: StoreName): StorageTransaction;
}

export async function runTransaction<T>(
  services: Services,
  store: Store,
  work: (tx: StorageTransaction) => T | Promise<T>,
): Promise<T> {
  const transaction = new Transaction(services.report);
  let result: T;
  try {
    result = await work(new Operations(transaction, services).on(store));
  } catch (error) {
    await transaction.rollBack();
    throw error;
  }
  await transaction.commit();
  return result;
}

const UNDOABLE = { overwrite: false, isUndoable: true };

/** What one transaction's work does, in all stores. */
class Operations {
  /**
   * Where the only copies of files now lie: uploads, and what was moved. A row whose file was lost
   * can name such a key as its old one. By folded file name.
   */
  readonly #kept = new Map<string, Place[]>();

  constructor(
    private readonly transaction: Transaction,
    private readonly services: Services,
  ) {}

  on(store: Store): StorageTransaction {
    const { transaction, services } = this;
    const placeOf = (key: string, options?: object) => ({
      store: services.stores.get(storeNamedIn(options, store.name)),
      key,
    });
    return {
      save: (file, target) => this.#start(target, () => this.#save(file, target, store)),
      write: (key, source, options?: object) =>
        this.#start(options, () =>
          writeFile(services, placeOf(key, options), source, { transaction }),
        ),
      copy: (key, to, options) =>
        this.#start(options, () => this.#copy({ store, key }, placeOf(to, options))),
      move: (key, to, options) =>
        this.#start(options, () => this.#move({ store, key }, placeOf(to, options))),
      remove: (key) => this.#remove({ store, key }),
      in: (name) => {
        try {
          return this.on(services.stores.get(name));
        } catch (error) {
          throw services.translate(error);
        }
      },
    };
  }

  async #save(file: FileItem, target: string | SaveOptions | undefined, store: Store) {
    const { stores } = this.services;
    const itsStores = FileItem.storesOf(file);
    // The files of unit tests belong to no module.
    if (itsStores !== stores && itsStores instanceof Stores) {
      const advice = 'For a second place to save in, give one module the stores option.';
      throw this.#misuse(`This file came through another module or handler. ${advice}`);
    }
    const saved = await FileItem.saveIn(this.transaction, file, target, store.name);
    if (itsStores === stores) this.#keep({ store: stores.get(saved.store), key: saved.key });
    return saved;
  }

  async #copy(from: Place, to: Place): Promise<SavedFile> {
    const { file, undo } = await copyFile(from, to, UNDOABLE);
    this.transaction.add({ undo });
    return file;
  }

  async #move(from: Place, to: Place): Promise<SavedFile> {
    const { file, undo, removeSource } = await beginMove(from, to, UNDOABLE);
    const commit = removeSource && (() => insist(removeSource, from.key, this.services.report));
    this.transaction.add({ commit, undo });
    this.#keep({ store: to.store, key: file.key });
    return file;
  }

  #remove(place: Place): void {
    this.#checkOpen();
    const { report } = this.services;
    const remove = planRemoval(place.store, place.key, report);
    const unlessKept = async () => {
      if (!(await this.#isKept(place))) await remove();
    };
    this.transaction.add({ commit: () => insist(unlessKept, place.key, report) });
  }

  #keep(place: Place): void {
    const name = foldedName(place.key);
    this.#kept.set(name, [...(this.#kept.get(name) ?? []), place]);
  }

  async #isKept({ store, key }: Place): Promise<boolean> {
    for (const kept of this.#kept.get(foldedName(key)) ?? [])
      if (kept.store === store && (await store.isSame(key, kept.key))) return true;
    return false;
  }

  #start(options: unknown, change: () => Promise<SavedFile>): Promise<SavedFile> {
    const run = async () => {
      this.#checkOpen();
      if ((options as SaveOptions | undefined)?.overwrite) {
        const advice = 'Save under a new name, and give the old key to tx.remove.';
        throw this.#misuse(`A transaction cannot undo an overwrite. ${advice}`);
      }
      try {
        return await change();
      } catch (error) {
        throw this.services.translate(error);
      }
    };
    return this.transaction.isOpen ? this.transaction.waitFor(run()) : run();
  }

  #checkOpen(): void {
    if (this.transaction.isOpen) return;
    const advice = 'Use tx only inside its work, and await each save.';
    throw this.#misuse(`This transaction has ended. ${advice}`);
  }

  #misuse(message: string): unknown {
    return this.services.translate(new UploadError('MISCONFIGURED', message));
  }
}

const foldedName = (key: string) => foldName(keySegments(key)?.at(-1) ?? '');
