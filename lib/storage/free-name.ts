import { numberedName } from '../common/file-names.js';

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

// Without these, the nth file of one name would try n names.
const counters = new Map<string, Counter>();

/** Claims `name`, or else `name (1)`, `name (2)` and so on. Gives the name that it got. */
export async function claimFreeName(space: NameSpace, name: string): Promise<string> {
  if (await space.claim(name)) return name;

  const counter = counterFor(`${space.id}/${name}`);
  if (counter.users++ === 0) {
    const isTaken = (number: number) => space.isTaken(numberedName(name, number));
    counter.checked = lastTaken(isTaken, counter.last).then((last) => void (counter.last = last));
  }
  try {
    await counter.checked;
    for (;;) {
      const candidate = numberedName(name, ++counter.last);
      if (await space.claim(candidate)) return candidate;
    }
  } finally {
    counter.users--;
  }
}

function counterFor(id: string): Counter {
  const counter = counters.get(id) ?? { last: 0, users: 0 };
  counters.delete(id);
  counters.set(id, counter);
  if (counters.size > REMEMBERED_NAMES) counters.delete(counters.keys().next().value as string);
  return counter;
}

/** Gallops, then bisects, to a taken number whose successor is free. */
async function lastTaken(isTaken: (number: number) => Promise<boolean>, hint: number) {
  let taken = hint > 0 && (await isTaken(hint)) ? hint : 0;
  let step = 1;
  for (; await isTaken(taken + step); step *= 2) taken += step;
  for (step /= 2; step >= 1; step /= 2) if (await isTaken(taken + step)) taken += step;
  return taken;
}
