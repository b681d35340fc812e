import { createHmac, randomBytes } from 'node:crypto';
import { UploadError } from '../common/upload-error.js';
import { NEVER, type RecordStore } from '../state/record-store.js';
import {
  deriveCipherKey,
  type KeyPurpose,
  openKey,
  sealKey,
  type UploadKey,
} from './upload-key.js';

const SECRET_ID = '0'.repeat(32);
const MOST_TRIES = 5;

/** Seals and opens keys with the given secret, or else with one kept in the state store. */
export class Keyring {
  readonly #isStored: boolean;
  #secret?: string;
  #loading?: Promise<string>;

  constructor(
    private readonly state: RecordStore,
    secret?: string,
  ) {
    this.#isStored = secret === undefined;
    this.#secret = secret;
  }

  async seal(purpose: KeyPurpose, owner: string, key: Omit<UploadKey, 'issuedAt'>) {
    const secret = await this.secret();
    return sealKey(deriveCipherKey(secret, purpose), owner, { ...key, issuedAt: Date.now() });
  }

  /** Gives `undefined` unless the text was sealed for this purpose and this owner. */
  async open(purpose: KeyPurpose, owner: string, text: string): Promise<UploadKey | undefined> {
    if (text === '') return undefined;
    return this.openWith((secret) => openKey(deriveCipherKey(secret, purpose), owner, text));
  }

  /** The id of the upload for which a client has made its own key. The client cannot foresee it. */
  async idFor(owner: string, clientKey: string): Promise<string> {
    const facts = JSON.stringify(['nestjs-dext-upload client key 1', owner, clientKey]);
    const secret = await this.secret();
    return createHmac('sha256', secret).update(facts).digest('hex').slice(0, 32);
  }

  async secret(): Promise<string> {
    return this.#secret ?? this.#load();
  }

  /** Gives what `open` makes of the secret. */
  async openWith<T>(open: (secret: string) => T | undefined): Promise<T | undefined> {
    const opened = this.#secret === undefined ? undefined : open(this.#secret);
    // If the store was wiped, another process may have made a new secret.
    return opened ?? (this.#isStored ? open(await this.#load()) : undefined);
  }

  /** One read serves all who wait, since a page may make hundreds of links at once. */
  #load(): Promise<string> {
    return (this.#loading ??= this.#readOrCreate().finally(() => (this.#loading = undefined)));
  }

  async #readOrCreate(): Promise<string> {
    for (let tries = 0; tries < MOST_TRIES; tries++) {
      const stored = await this.state.read('secret', SECRET_ID);
      if (stored) return (this.#secret = (JSON.parse(stored.value) as { secret: string }).secret);
      const secret = this.#secret ?? randomBytes(32).toString('base64url');
      const value = JSON.stringify({ version: 1, secret });
      await this.state.swap('secret', SECRET_ID, undefined, { value, lease: '', expiresAt: NEVER });
    }
    const message = 'The state store does not give back the secret that was written to it.';
    throw new UploadError('STORAGE_FAILED', message);
  }
}
