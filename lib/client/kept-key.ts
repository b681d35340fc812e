import type { ClientOptions, Item, KeyStore } from './options.js';

/** A file's key, kept across a reload where there is a store for it. */
export class KeptKey {
  #key: string;

  /** Without a `name`, the key lives only as long as this object. */
  constructor(
    private readonly name: string | undefined,
    private readonly options: ClientOptions,
  ) {
    this.#key = this.#withStore((store, name) => store.getItem(name)) ?? '';
  }

  get value(): string {
    return this.#key;
  }

  set value(key: string) {
    this.#key = key;
    this.#withStore((store, name) => (key ? store.setItem(name, key) : store.removeItem(name)));
  }

  #withStore<T>(action: (store: KeyStore, name: string) => T): T | undefined {
    if (this.name === undefined) return undefined;
    try {
      const store = keyStoreOf(this.options);
      return store && action(store, this.name);
    } catch {
      // Storage that is blocked or full costs only the resume after a reload.
      return undefined;
    }
  }
}

/** It can throw where the browser blocks storage. */
export const keyStoreOf = ({ keyStore }: ClientOptions): KeyStore | undefined =>
  keyStore ?? (typeof window === 'object' ? localStorage : undefined);

/** The name that a file's key is kept under. It is a stored format. */
export function keyName({ folder, name, file, modified }: Item, { url, field }: ClientOptions) {
  // Name and size alone could join the halves of two different files.
  if (modified === undefined) return undefined;
  const facts = [url, folder, name, file.size, modified, ...(field ? [field] : [])];
  return `dext-upload:1:${JSON.stringify(facts)}`;
}
