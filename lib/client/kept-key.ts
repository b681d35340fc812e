import { textParts } from './fields.js';
import type { ClientOptions, Item, KeyStore } from './options.js';
import { isInUse } from './other-tabs.js';

/** A file's key, kept across a reload where there is a store for it. */
export class KeptKey {
  #key = '';

  /** Without a `name`, the key lives only as long as this object. */
  constructor(
    public name: string | undefined,
    private readonly options: ClientOptions,
  ) {}

  get value(): string {
    return this.#key;
  }

  set value(key: string) {
    this.#key = key;
    this.#write('', key);
    if (!key && this.#read(':sent')) this.#write(':sent', '');
  }

  /** Takes over an earlier upload's key. Says whether there was one. */
  async load(): Promise<boolean> {
    // Two live uploads with one key would cut each other off, and both get one handler's reply.
    if (this.#read('') && (await isInUse(this.name!))) this.name = undefined;
    this.#key = this.#read('');
    return this.#key !== '';
  }

  /** Leaves the store to another upload. Says whether that one will find this key there. */
  detach(): boolean {
    const isStored = this.#read('') === this.#key;
    this.name = undefined;
    return isStored;
  }

  /** Puts back a key that was forgotten too early, unless a newer upload has taken its place. */
  restore(key: string): void {
    if (!this.#read('')) this.#write('', key);
  }

  removeIfStored(key: string): void {
    if (this.#read('') === key) this.#write('', '');
  }

  /** Remembers what a handler is about to get with the file. */
  noteSent(item: Item): void {
    const digest = digestOf(item, this.options);
    if (digest) this.#write(':sent', digest);
  }

  /** Whether a handler may have got the file with other fields or metadata than it has now. */
  wasSentOtherwise(item: Item): boolean {
    const digest = this.#read(':sent');
    return digest !== '' && digest !== digestOf(item, this.options);
  }

  #read(suffix: string): string {
    return this.#withStore((store, name) => store.getItem(name + suffix)) ?? '';
  }

  #write(suffix: string, text: string): void {
    this.#withStore((store, name) =>
      text ? store.setItem(name + suffix, text) : store.removeItem(name + suffix),
    );
  }

  #withStore<T>(action: (store: KeyStore, name: string) => T): T | undefined {
    if (this.name === undefined) return undefined;
    try {
      const store = this.options.keyStore ?? (typeof window === 'object' && localStorage);
      return store ? action(store, this.name) : undefined;
    } catch {
      // Storage that is blocked or full costs only the resume after a reload.
      return undefined;
    }
  }
}

/** The name that a file's key is kept under. It is a stored format. */
export function keyName({ folder, name, file, modified }: Item, { url, field }: ClientOptions) {
  // Name and size alone could join the halves of two different files.
  if (modified === undefined) return undefined;
  const facts = [url, folder, name, file.size, modified, ...(field ? [field] : [])];
  return `dext-upload:1:${JSON.stringify(facts)}`;
}

/** FNV-1a, since fields may hold secrets, and `crypto.subtle` needs HTTPS. Empty if there are none. */
function digestOf({ metadata }: Item, { fields }: ClientOptions): string {
  const parts = textParts(fields);
  if (parts.length === 0 && !metadata) return '';
  let hash = 0x811c9dc5;
  for (const character of JSON.stringify([parts, metadata]))
    hash = Math.imul(hash ^ character.codePointAt(0)!, 0x01000193);
  return (hash >>> 0).toString(16);
}
