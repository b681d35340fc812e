import { UploadError } from '../common/upload-error.js';
import { Store, type StoreSettings } from './store.js';

export type { Store };

/** A store's name. `undefined` and `null` mean the default store. */
export type StoreName = string | null | undefined;

/** The default store, where all files wait, and the named ones, which only hold saved files. */
export class Stores {
  readonly all: readonly Store[];
  readonly #lateChecks: Promise<void>[] = [];
  #overlap?: string;

  /** Throws if two stores overlap, as far as that is known at once. */
  constructor(main: StoreSettings, named: StoreSettings[] = []) {
    this.all = [main, ...named].map((settings) => new Store(settings, main.storage));
    for (const [index, store] of this.all.entries())
      for (const earlier of this.all.slice(0, index)) this.#compare(earlier, store);
    if (this.#overlap) throw new TypeError(this.#overlap);
  }

  /** Throws if two stores overlap. Whether two S3 clients have one address is not known at once. */
  async checkApart(): Promise<void> {
    await Promise.all(this.#lateChecks);
    if (this.#overlap) throw new UploadError('MISCONFIGURED', this.#overlap);
  }

  find(name: StoreName): Store | undefined {
    if (this.#overlap) throw new UploadError('MISCONFIGURED', this.#overlap);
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

  #compare(a: Store, b: Store): void {
    const note = (isOverlap: boolean) => {
      const advice = 'Give each a folder, a bucket or a prefix that lies outside the other.';
      if (isOverlap) this.#overlap ??= `The ${a.title} and the ${b.title} overlap. ${advice}`;
    };
    for (const answer of [a.storage.overlaps(b.storage), b.storage.overlaps(a.storage)]) {
      if (typeof answer === 'object') this.#lateChecks.push(answer.then(note));
      else note(answer);
    }
  }
}
