import { posix } from 'node:path';
import { Semaphore } from '../common/concurrency.js';
import { keepTrying } from '../common/retry.js';
import type { Services } from './upload-context.js';

// S3 gives times in whole seconds, and by a clock of its own.
const CLOCK_SLACK_MS = 2000;

const lookupSlots = new Semaphore(16);
/** By file name. */
const lookups = new Map<string, Promise<unknown>>();

/** `tx.remove` is not awaited. A save that follows it must not be taken for the file to remove. */
export const afterRemovalLookups = (name: string) => lookups.get(name);

/** Notes which file has the key now. Gives the function that removes that one, and never throws. */
export function planRemoval(
  { storage, report }: Pick<Services, 'storage' | 'report'>,
  key: string,
): () => Promise<void> {
  const tree = storage.tree();
  const askedAt = Date.now();
  const lookup = lookupSlots.run(() => tree.stat(key));
  announce(posix.basename(String(key)), lookup);

  const findByAge = async (lookupError: unknown) => {
    const file = await tree.stat(key);
    if (!file || +(file.savedAt ?? file.modified) + CLOCK_SLACK_MS < askedAt) return file;
    report(`"${key}" was not removed, since it may be a newer file`, lookupError);
    return undefined;
  };
  const remove = async () => {
    const file = await lookup.catch(findByAge);
    if (file?.version) await tree.remove(key, file.version);
    return true;
  };
  return async () => {
    await remove().catch((error) => {
      report(`Removing "${key}" failed, and will be tried again`, error);
      void keepTrying(remove);
    });
  };
}

function announce(name: string, lookup: Promise<unknown>): void {
  const all = Promise.allSettled([lookups.get(name), lookup]).then(() => {
    if (lookups.get(name) === all) lookups.delete(name);
  });
  lookups.set(name, all);
}
