import { DAY_MS } from '../common/time.js';
import { keySegments } from '../storage/keys.js';
import type { TreeEntry } from '../storage/storage.js';

// Within what every database allows as the parameters of one query.
const KEYS_PER_BATCH = 500;

export interface OrphanOptions {
  /** Gives those of the keys that the app refers to. */
  inUse(keys: string[]): Iterable<string> | Promise<Iterable<string>>;
  /** A file that was saved more recently is left out: its row may be on its way. @default 24 hours */
  olderThanMs?: number;
}

/** A file, and each key by which a row may name it. */
interface Candidate {
  file: TreeEntry;
  keys: string[];
}

export async function* findOrphans(
  files: AsyncIterable<TreeEntry>,
  dir: string,
  options: OrphanOptions,
): AsyncGenerator<TreeEntry> {
  if (typeof options?.inUse !== 'function')
    throw new TypeError('orphans: inUse must be a function.');
  const { olderThanMs = DAY_MS } = options;
  if (!(typeof olderThanMs === 'number' && olderThanMs >= 0))
    throw new TypeError('orphans: olderThanMs must be a number, 0 or more.');

  const latest = Date.now() - olderThanMs;
  const folders = keySegments(dir) ?? [];
  const batch: Candidate[] = [];
  let keyCount = 0;
  for await (const file of files) {
    if (+(file.savedAt ?? file.modified) > latest) continue;
    // A disk that ignores case lists its own spelling of the folder, and a row may hold the app's.
    const asAsked = [...folders, ...file.key.split('/').slice(folders.length)].join('/');
    const keys = asAsked === file.key ? [file.key] : [file.key, asAsked];
    if (keyCount + keys.length > KEYS_PER_BATCH) {
      yield* await unused(batch.splice(0), options);
      keyCount = 0;
    }
    batch.push({ file, keys });
    keyCount += keys.length;
  }
  if (batch.length > 0) yield* await unused(batch, options);
}

async function unused(batch: Candidate[], options: OrphanOptions): Promise<TreeEntry[]> {
  const answer: unknown = await options.inUse(batch.flatMap(({ keys }) => keys));
  const isList = typeof answer === 'object' && !!answer && Symbol.iterator in answer;
  const used = new Set(isList ? (answer as Iterable<unknown>) : []);
  // Rows in place of keys, or a forgotten `return`, would make every file an orphan.
  if (!isList || [...used].some((key) => typeof key !== 'string'))
    throw new TypeError('orphans: inUse must give the keys that are in use, as a list of strings.');
  return batch.filter(({ keys }) => !keys.some((key) => used.has(key))).map(({ file }) => file);
}
