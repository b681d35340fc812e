import { posix } from 'node:path';
import { Semaphore } from '../common/concurrency.js';
import { keepTrying } from '../common/retry.js';
import type { Report } from '../common/upload-error.js';
import type { Store } from '../storage/store.js';

// S3 gives times in whole seconds, and by a clock of its own.
const CLOCK_SLACK_MS = 2000;

const lookupSlots = new Semaphore(16);

/** Notes which file has the key now. Gives the function that removes that one, and no later one. */
export function planRemoval(store: Store, key: string, report: Report): () => Promise<void> {
  const tree = store.storage.tree();
  const askedAt = Date.now();
  const lookup = lookupSlots.run(() => tree.stat(key));
  // `tx.remove` is not awaited, and a save that follows it must not be taken for the file to remove.
  store.holdSaves(posix.basename(String(key)), lookup);

  const findByAge = async (lookupError: unknown) => {
    const file = await tree.stat(key);
    if (!file || +(file.savedAt ?? file.modified) + CLOCK_SLACK_MS < askedAt) return file;
    report(`"${key}" was not removed, since it may be a newer file`, lookupError);
    return undefined;
  };
  return async () => {
    const file = await lookup.catch(findByAge);
    if (file?.version) await tree.remove(key, file.version);
  };
}

/** For a commit, which must not fail: a removal that does goes on in the background. */
export async function insist(remove: () => Promise<void>, key: string, report: Report) {
  await remove().catch((error) => {
    report(`Removing "${key}" failed, and will be tried again`, error);
    void keepTrying(() => remove().then(() => true));
  });
}
