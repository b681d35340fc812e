import { isDeepStrictEqual } from 'node:util';
import { finishAll, inParallel } from '../common/concurrency.js';
import { randomId } from '../common/ids.js';
import { NEVER } from '../state/record-store.js';
import type { RecordContent, StateRecord, StateStore } from '../state/state-store.js';

const RACERS = 6;
const RACES = 10;
/** More than one page of most listings. */
const LISTED_RECORDS = 250;

/** What one check works with. No other data has its kinds. */
interface Trial {
  store: StateStore;
  kind: string;
  otherKind: string;
}

/**
 * Tests a `StateStore` against what the module needs of it, and rejects with the first rule that
 * it breaks. It touches only records of its own, and removes them. Give the store several
 * connections, or nothing can race.
 */
export async function checkStateStore(store: StateStore): Promise<void> {
  const written = new Map<string, [kind: string, id: string]>();
  const watched: StateStore = {
    read: (kind, id) => store.read(kind, id),
    swap(kind, id, expected, next) {
      written.set(kind + id, [kind, id]);
      return store.swap(kind, id, expected, next);
    },
    remove: (kind, id, expected) => store.remove(kind, id, expected),
    list: (kind, expiredBefore) => store.list(kind, expiredBefore),
  };
  const removeAll = () =>
    inParallel([...written.values()], async ([kind, id]) => {
      const record = await store.read(kind, id);
      if (record) await store.remove(kind, id, record);
    });
  const newKind = () => `check${randomId().slice(0, 11)}`;

  try {
    for (const check of [checkContent, checkRevisions, checkRaces, checkCounting, checkListing])
      await check({ store: watched, kind: newKind(), otherKind: newKind() });
  } catch (error) {
    await removeAll().catch(() => undefined);
    throw error;
  }
  await removeAll();
}

function demand(isKept: unknown, rule: string): asserts isKept {
  if (!isKept) throw new Error(`The state store breaks a rule: ${rule}.`);
}

const content = (value: string, lease = '0-free', expiresAt = NEVER) => ({
  value,
  lease,
  expiresAt,
});

const fieldsOf = (record?: StateRecord) =>
  record && [record.value, record.lease, record.expiresAt, record.revision];

const isSame = (a?: StateRecord, b?: StateRecord) => isDeepStrictEqual(fieldsOf(a), fieldsOf(b));

/** A swap that nobody races. */
async function write({ store, kind }: Trial, id: string, next: RecordContent, over?: StateRecord) {
  const record = await store.swap(kind, id, over, next);
  demand(
    record && isSame(record, { ...next, revision: String(record.revision) }),
    'swap must write if the record is as expected, and give the new record with its revision',
  );
  return record;
}

async function checkContent(trial: Trial) {
  const { store, kind, otherKind } = trial;
  const id = randomId();
  demand((await store.read(kind, id)) === undefined, 'read must give undefined for no record');
  const samples = {
    'any text': content(` 한글 é e\u0301 😀 '"\\ %_ ? $1 \t\r\n `),
    'an empty lease': content('a', ''),
    'a change of letter case': content('A', 'Az09-'.padEnd(48, 'x')),
    'a record that has expired': content('A', '', 1),
    'a value of 4 MiB': content('값😀.'.repeat(512 * 1024), '', Date.now()),
  };
  let record: StateRecord | undefined;
  for (const [sample, next] of Object.entries(samples)) {
    record = await write(trial, id, next, record);
    demand(isSame(await store.read(kind, id), record), `read must give back ${sample} unchanged`);
  }
  demand(!(await store.read(otherKind, id)), 'records of two kinds must be kept apart');
  await write({ ...trial, kind: otherKind }, id, content('b'));
  demand(isSame(await store.read(kind, id), record), 'records of two kinds must be kept apart');
}

async function checkRevisions(trial: Trial) {
  const { store, kind } = trial;
  const id = randomId();
  const swapsOver = (expected?: StateRecord) => store.swap(kind, id, expected, content('b'));
  const first = await write(trial, id, content('a'));
  demand(!(await swapsOver(undefined)), 'swap must not create a record that is there');
  const second = await write(trial, id, content('a'), first);
  demand(!(await swapsOver(first)), 'swap must refuse an old revision, even of the same content');
  demand(!(await store.remove(kind, id, first)), 'remove must refuse an old revision');
  demand(isSame(await store.read(kind, id), second), 'a refused write must change nothing');
  demand(await store.remove(kind, id, second), 'remove must say that it has removed a record');
  demand(!(await store.read(kind, id)), 'a removed record must be gone');
  demand(!(await swapsOver(second)), 'swap must not bring back a removed record');
  await write(trial, id, content('a'));
  demand(!(await swapsOver(first)), 'a revision must not come again after a removal');
}

async function checkRaces({ store, kind }: Trial) {
  async function race<T>(rule: string, act: (racer: number) => Promise<T>) {
    const racing = Array.from({ length: RACERS }, (_, racer) => act(racer));
    await finishAll(racing);
    const winners = (await Promise.all(racing)).filter(Boolean);
    demand(winners.length === 1, `${rule} must be atomic, but ${winners.length} racers won`);
    return winners[0];
  }

  for (let round = 0; round < RACES; round++) {
    const id = randomId();
    const swap = (expected?: StateRecord) => (racer: number) =>
      store.swap(kind, id, expected, content(round % 2 ? `${racer}` : 'a', `${racer}`));
    const created = await race('a swap that creates', swap());
    const changed = await race('swap', swap(created));
    demand(changed && isSame(await store.read(kind, id), changed), "a race's winner must stay");
    await race<unknown>('remove', (racer) =>
      round < RACES / 2 || racer % 2 ? store.remove(kind, id, changed) : swap(changed)(racer),
    );
  }
}

/** Racers that are out of step meet in other ways than those that start together. */
async function checkCounting(trial: Trial) {
  const { store, kind } = trial;
  const id = randomId();
  await write(trial, id, content('0'));
  let wins = 0;
  const count = async () => {
    for (let tries = 0; tries < 3 * RACES; tries++) {
      const seen = await store.read(kind, id);
      demand(seen, 'read must find a record while it is being swapped');
      if (await store.swap(kind, id, seen, content(`${Number(seen.value) + 1}`))) wins++;
    }
  };
  await finishAll(Array.from({ length: RACERS }, count));
  const total = (await store.read(kind, id))?.value;
  demand(total === `${wins}`, `swap must be atomic, but ${wins} additions came to ${total}`);
}

async function checkListing(trial: Trial) {
  const { store, kind, otherKind } = trial;
  const records = new Map<string, StateRecord>();
  await write({ ...trial, kind: otherKind }, randomId(), content('other', '', 1));
  await inParallel(Array.from({ length: LISTED_RECORDS }, randomId), async (id, index) => {
    records.set(id, await write(trial, id, content(id, '', index % 10 ? 999 : 1000)));
  });

  const unlisted = new Set(records.keys());
  for await (const { id, record } of store.list(kind)) {
    demand(isSame(record, records.get(id)), 'list must give the records of one kind, unchanged');
    unlisted.delete(id);
  }
  demand(unlisted.size === 0, 'list must give every record, expired or not');

  for await (const { id, record } of store.list(kind, 1000)) {
    if (record.expiresAt < 1000 && (await store.remove(kind, id, record))) records.delete(id);
  }
  demand(
    [...records.values()].every(({ expiresAt }) => expiresAt === 1000),
    'list must give every expired record, also while they are being removed',
  );
}
