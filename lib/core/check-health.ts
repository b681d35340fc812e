import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { randomId } from '../common/ids.js';
import { hideSystemError, UploadError } from '../common/upload-error.js';
import type { Services } from '../files/upload-context.js';
import type { Store } from '../storage/store.js';

const DEADLINE_MS = 5000;

/** Writes, reads and removes what a form would, so the sweep finds what a failure leaves. */
export async function checkHealth(services: Services): Promise<void> {
  const id = randomId();
  await services.stores.checkApart();
  await Promise.all([
    ...services.stores.all.map((store) => inTime(nameOf(store), tryStore(store, id))),
    inTime('state store', tryState(services, id)),
  ]);
}

const nameOf = (store: Store) => (store.name ? store.title : 'storage');

/** A storage's own errors do not say which store it serves. */
function tryStore(store: Store, id: string): Promise<void> {
  return tryStorage(store, id).catch((thrown) => {
    const error = hideSystemError(thrown);
    if (!store.name || !(error instanceof UploadError)) throw error;
    throw new UploadError(error.code, `In the ${store.title}: ${error.message}`, error.cause);
  });
}

async function tryStorage({ storage }: Store, id: string): Promise<void> {
  const location = await storage.writeTemp(id, 1, Readable.from([[Buffer.from(id)]]), id.length);
  const read = await text(storage.read(location)).finally(() => storage.removeTemp(location));
  if (read !== id) throw changed('storage');
}

async function tryState({ state }: Services, id: string): Promise<void> {
  const content = { value: '{"version":1}', lease: '', expiresAt: Date.now() + 2 * DEADLINE_MS };
  await state.swap('form', id, undefined, content);
  const stored = await state.read('form', id);
  if (!stored) throw changed('state store');
  await state.remove('form', id, stored);
}

const changed = (part: string) =>
  new UploadError('STORAGE_FAILED', `The ${part} did not give back what was written to it.`);

/** A network mount that hangs gives no error of its own. */
function inTime(part: string, work: Promise<void>): Promise<void> {
  return new Promise((resolve, reject) => {
    const message = `The ${part} did not answer within ${DEADLINE_MS / 1000} seconds.`;
    const timer = setTimeout(reject, DEADLINE_MS, new UploadError('STORAGE_UNAVAILABLE', message));
    work
      .then(resolve, reject)
      .finally(() => clearTimeout(timer))
      .catch(reject);
  });
}
