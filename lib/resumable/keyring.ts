import { randomBytes } from 'node:crypto';
import { NEVER, type StateStore } from '../storage/state-store.js';
import { deriveCipherKey, openKey, sealKey, type UploadKey } from './upload-key.js';

const SECRET_ID = '0'.repeat(32);

/** Seals and opens keys with the given secret, or else with one kept in the state store. */
export class Keyring {
  readonly #isStored: boolean;
  #secret?: { text: string; cipherKey: Buffer };

  constructor(
    private readonly state: StateStore,
    secret?: string,
  ) {
    this.#isStored = secret === undefined;
    if (secret !== undefined) this.#use(secret);
  }

  async seal(owner: string, key: Omit<UploadKey, 'issuedAt'>): Promise<string> {
    const cipherKey = this.#secret?.cipherKey ?? (await this.#load());
    return sealKey(cipherKey, owner, { ...key, issuedAt: Date.now() });
  }

  async open(owner: string, text: string): Promise<UploadKey | undefined> {
    if (text === '') return undefined;
    const key = this.#secret && openKey(this.#secret.cipherKey, owner, text);
    // If the store was wiped, another process may have made a new secret.
    return key ?? (this.#isStored ? openKey(await this.#load(), owner, text) : undefined);
  }

  async #load(): Promise<Buffer> {
    for (;;) {
      const stored = await this.state.read('secret', SECRET_ID);
      if (stored) return this.#use((JSON.parse(stored.value) as { secret: string }).secret);
      const secret = this.#secret?.text ?? randomBytes(32).toString('base64url');
      const value = JSON.stringify({ version: 1, secret });
      await this.state.swap('secret', SECRET_ID, undefined, { value, lease: '', expiresAt: NEVER });
    }
  }

  #use(text: string): Buffer {
    this.#secret = { text, cipherKey: deriveCipherKey(text) };
    return this.#secret.cipherKey;
  }
}
