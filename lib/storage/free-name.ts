import { numberedName } from '../common/file-names.js';
import { RecentMap } from '../common/fs/recent-map.js';
import { UploadError } from '../common/upload-error.js';

export interface NameSpace {
  /** Tells this folder from every other. */
  id: string;
  isTaken(name: string): Promise<boolean>;
  /** Atomically puts the file under the name, unless the name is taken. */
  claim(name: string): Promise<boolean>;
}

interface Counter {
  last: number;
  users: number;
  checked?: Promise<void>;
}

const REMEMBERED_NAMES = 1000;
const CLAIMS = { perSearch: 100, most: 2000 };
const LARGEST_STEP = 2 ** 32;

// Remembers the last number given to each name, so that the nth file of one name does not try n names.
const counters = new RecentMap<Counter>(REMEMBERED_NAMES);

/** Claims `name`, or else `name (1)`, `name (2)` and so on. Gives the name that it got. */
export async function claimFreeName(space: NameSpace, name: string): Promise<string> {
  if (await space.claim(name)) return name;

  const id = `${space.id}/${name}`;
  const counter = counters.set(id, counters.get(id) ?? { last: 0, users: 0 });
  const search = () =>
    lastTaken((number) => space.isTaken(numberedName(name, number)), counter.last);
  if (counter.users++ === 0) counter.checked = search().then((last) => void (counter.last = last));
  try {
    await counter.checked;
    for (let claims = 1; claims <= CLAIMS.most; claims++) {
      const candidate = numberedName(name, ++counter.last);
      if (await space.claim(candidate)) return candidate;
      // The first search may have ended at a gap, before a long run of taken names.
      if (claims % CLAIMS.perSearch === 0) counter.last = Math.max(await search(), counter.last);
    }
    const message = `"${name}" cannot be saved: the storage calls every name that was tried taken.`;
    throw new UploadError('STORAGE_FAILED', message);
  } finally {
    counter.users--;
  }
}

/** Gallops, then bisects, to a taken number whose successor is free. */
async function lastTaken(isTaken: (number: number) => Promise<boolean>, hint: number) {
  let taken = hint > 0 && (await isTaken(hint)) ? hint : 0;
  let step = 1;
  for (; step < LARGEST_STEP && (await isTaken(taken + step)); step *= 2) taken += step;
  for (step /= 2; step >= 1; step /= 2) if (await isTaken(taken + step)) taken += step;
  return taken;
}
