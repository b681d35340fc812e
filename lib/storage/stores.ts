import { UploadError } from '../common/upload-error.js';
import type { Storage } from './storage.js';

/** A store's name. `undefined` and `null` mean the default store. */
export type StoreName = string | null | undefined;

/** One place for saved files. */
export interface Store {
  /** The default store has none. */
  name?: string;
  storage: Storage;
  /** An absolute target inside this folder counts from the store's root, on S3 too. */
  uploadDir: string;
  publicUrl?: string;
}

/** The default store, where all files wait, and the named ones, which only hold saved files. */
export class Stores {
  readonly all: readonly Store[];

  /** Throws if two stores overlap. */
  constructor(defaultStore: Store, named: Store[] = []) {
    this.all = [defaultStore, ...named];
    for (const [index, store] of this.all.entries()) {
      const other = this.all.slice(0, index).find((each) => overlap(each.storage, store.storage));
      if (!other) continue;
      const advice = 'Give each a folder, a bucket or a prefix that lies outside the other.';
      throw new TypeError(
        `The folders of ${titleOf(other)} and ${titleOf(store)} overlap. ${advice}`,
      );
    }
  }

  find(name: StoreName): Store | undefined {
    return this.all.find((store) => store.name === (name ?? undefined));
  }

  /** Throws if there is no such store. */
  get(name?: StoreName): Store {
    const store = this.find(name);
    if (store) return store;
    const known = this.all.flatMap((each) => (each.name ? `"${each.name}"` : [])).join(', ');
    const message = `There is no store "${String(name)}". The stores option has ${known || 'none'}.`;
    throw new UploadError('MISCONFIGURED', message);
  }
}

export const titleOf = ({ name }: Store) => (name ? `the store "${name}"` : 'the default store');

const overlap = (a: Storage, b: Storage) => a === b || a.overlaps?.(b) || b.overlaps?.(a);
