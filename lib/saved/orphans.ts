import { DAY_MS } from '../common/time.js';
import type { TreeEntry } from '../storage/storage.js';

// Within what every database allows as the parameters of one query.
const KEYS_PER_BATCH = 500;

export interface OrphanOptions {
  /** Gives those of the keys that the app refers to. */
  inUse(keys: string[]): Iterable<string> | Promise<Iterable<string>>;
  /** A file that was saved more recently is left out: its row may be on its way. @default 24 hours */
  olderThanMs?: number;
}

export async function* findOrphans(
  files: AsyncIterable<TreeEntry>,
  options: OrphanOptions,
): AsyncGenerator<TreeEntry> {
  if (typeof options?.inUse !== 'function')
    throw new TypeError('orphans: inUse must be a function.');
  const { olderThanMs = DAY_MS } = options;
  if (!(typeof olderThanMs === 'number' && olderThanMs >= 0))
    throw new TypeError('orphans: olderThanMs must be a number, 0 or more.');

  const latest = Date.now() - olderThanMs;
  const batch: TreeEntry[] = [];
  for await (const file of files) {
    if (+(file.savedAt ?? file.modified) > latest) continue;
    if (batch.push(file) === KEYS_PER_BATCH) yield* await unused(batch.splice(0), options);
  }
  if (batch.length > 0) yield* await unused(batch, options);
}

async function unused(files: TreeEntry[], options: OrphanOptions): Promise<TreeEntry[]> {
  const answer: unknown = await options.inUse(files.map(({ key }) => key));
  const isList = typeof answer === 'object' && !!answer && Symbol.iterator in answer;
  const used = new Set(isList ? (answer as Iterable<unknown>) : []);
  // Rows in place of keys, or a forgotten `return`, would make every file an orphan.
  if (!isList || [...used].some((key) => typeof key !== 'string'))
    throw new TypeError('orphans: inUse must give the keys that are in use, as a list of strings.');
  return files.filter(({ key }) => !used.has(key));
}
