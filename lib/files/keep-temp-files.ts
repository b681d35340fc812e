import type { StoredRecord } from '../state/record-store.js';
import type { Services } from './upload-context.js';

const MAX_INTERVAL_MS = 60 * 60 * 1000;
const LEAST_LIFETIME_MS = 2000;

/**
 * Tells the sweeps of all processes that the temporary files of a slow form or write are still in
 * use. A quick one ends before the first mark. Gives the function that ends it.
 */
export function keepTempFiles(
  { state, expireAfterMs, report }: Services,
  id: string,
): () => Promise<void> {
  let mark: StoredRecord | undefined;
  let writing: Promise<void> | undefined;
  const renew = async () => {
    const expiresAt = Date.now() + Math.max(expireAfterMs, LEAST_LIFETIME_MS);
    const content = { value: '{"version":1}', lease: '', expiresAt };
    mark = await state.swap('form', id, await state.read('form', id), content);
  };
  const timer = setInterval(
    () => {
      writing ??= renew()
        .catch((error) => report('Marking a form as in use failed', error))
        .finally(() => (writing = undefined));
    },
    Math.min(expireAfterMs / 4, MAX_INTERVAL_MS),
  ).unref();

  return async () => {
    clearInterval(timer);
    await writing;
    if (mark) await state.remove('form', id, mark);
  };
}
