import type { ClientOptions, Item, KeyStore } from './options.js';

/** A file's EXTS key, kept across a reload where there is a store for it. */
export class KeptKey {
  #key: string;
  readonly #name: string;

  constructor(
    private readonly item: Item,
    private readonly options: ClientOptions,
  ) {
    const { folder, name, file, modified } = item;
    this.#name = `dext-upload:1:${JSON.stringify([options.url, folder, name, file.size, modified])}`;
    this.#key = this.#withStore((store) => store.getItem(this.#name)) ?? '';
  }

  get value(): string {
    return this.#key;
  }

  set value(key: string) {
    this.#key = key;
    this.#withStore((store) =>
      key ? store.setItem(this.#name, key) : store.removeItem(this.#name),
    );
  }

  #withStore<T>(action: (store: KeyStore) => T): T | undefined {
    // Name and size alone could join the halves of two different files.
    if (this.item.modified === undefined) return undefined;
    try {
      const store =
        this.options.keyStore ?? (typeof window === 'object' ? localStorage : undefined);
      return store && action(store);
    } catch {
      // Storage that is blocked or full costs only the resume after a reload.
      return undefined;
    }
  }
}
