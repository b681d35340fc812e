import { randomBytes } from 'node:crypto';
import { NEVER, type StateStore } from '../storage/state-store.js';
import {
  deriveCipherKey,
  type KeyPurpose,
  openKey,
  sealKey,
  type UploadKey,
} from './upload-key.js';

const SECRET_ID = '0'.repeat(32);

/** Seals and opens keys with the given secret, or else with one kept in the state store. */
export class Keyring {
  readonly #isStored: boolean;
  #secret?: string;

  constructor(
    private readonly state: StateStore,
    secret?: string,
  ) {
    this.#isStored = secret === undefined;
    this.#secret = secret;
  }

  async seal(purpose: KeyPurpose, owner: string, key: Omit<UploadKey, 'issuedAt'>) {
    const secret = this.#secret ?? (await this.#load());
    return sealKey(deriveCipherKey(secret, purpose), owner, { ...key, issuedAt: Date.now() });
  }

  /** Gives `undefined` unless the text was sealed for this purpose and this owner. */
  async open(purpose: KeyPurpose, owner: string, text: string): Promise<UploadKey | undefined> {
    if (text === '') return undefined;
    const openWith = (secret: string) => openKey(deriveCipherKey(secret, purpose), owner, text);
    const key = this.#secret === undefined ? undefined : openWith(this.#secret);
    // If the store was wiped, another process may have made a new secret.
    return key ?? (this.#isStored ? openWith(await this.#load()) : undefined);
  }

  async #load(): Promise<string> {
    for (;;) {
      const stored = await this.state.read('secret', SECRET_ID);
      if (stored) return (this.#secret = (JSON.parse(stored.value) as { secret: string }).secret);
      const secret = this.#secret ?? randomBytes(32).toString('base64url');
      const value = JSON.stringify({ version: 1, secret });
      await this.state.swap('secret', SECRET_ID, undefined, { value, lease: '', expiresAt: NEVER });
    }
  }
}
