import { jest } from '@jest/globals';
import fc from 'fast-check';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { digestId, randomId } from '../../lib/common/ids.js';
import { QuotaShare } from '../../lib/files/quota-share.js';
import { QuotaLedger } from '../../lib/quota/quota-ledger.js';
import { defer, eventually, latch, MiB } from '../support/files.js';
import { waitingFor } from '../support/waiting.js';

const shareIn = (ledger, owner, bounds) => new QuotaShare(ledger, owner, 'share', true, bounds);
const formOf = (bytes) => ({ bytes, isOpen: false });
const openOf = (bytes) => ({ bytes, isOpen: true });
const NOTHING = { bytes: 0, openUploads: 0 };
const outcomeOf = (promise) =>
  promise.then(
    () => 'passed',
    ({ code, details, message }) => (code ? { code, ...details } : message),
  );
const openShares = (count) =>
  Object.fromEntries(Array.from({ length: count }, () => [randomId(), openOf(1)]));

/** As if its process had died: it writes no more. */
const halt = (state) => (state.swap = () => new Promise(() => {}));

/** Gives a function that moves the clock on. Timers do not notice. */
export function useClock() {
  const realNow = Date.now;
  let ahead = 0;
  Date.now = () => realNow() + ahead;
  defer(() => (Date.now = realNow));
  return (ms) => (ahead += ms);
}

/** `create` gives two handles on one empty store, as two processes would have. */
export function ledgerSuite(create) {
  let states, a, b, dead, isLive, reports;
  beforeEach(async () => {
    [states, dead, reports] = [await create(), new Set(), []];
    isLive = jest.fn(async (id) => !dead.has(id));
    [a, b] = states.map((state) => new QuotaLedger(state, (text) => reports.push(text), isLive));
    // A ledger renews the forms that a test leaves for ever, and would wait for a closed store.
    defer(() => states.forEach(halt));
  });
  const reserve = (ledger, shares, quota, openUploads?) =>
    outcomeOf(shareIn(ledger, 'kim', { quota: async () => quota, openUploads }).reserve(shares));
  const records = async (kind) => (await Readable.from(states[1].list(kind)).toArray()).length;

  it.each([
    ['forms', formOf],
    ['uploads', openOf],
  ])('lets exactly 5 of 20 racing %s pass', async (_, shareOf) => {
    const racers = Array.from({ length: 20 }, (_, index) =>
      reserve([a, b][index % 2], { [randomId()]: shareOf(MiB) }, 5 * MiB),
    );
    expect((await Promise.all(racers)).filter((outcome) => outcome !== 'passed')).toEqual(
      Array(15).fill({ code: 'QUOTA_EXCEEDED', room: 0 }),
    );
    expect([(await waitingFor(a, 'kim')).bytes, await waitingFor(a, 'lee')]).toEqual([
      5 * MiB,
      NOTHING,
    ]);
  });

  it.each([
    ['was waiting', true, () => {}],
    ['starts too', false, () => {}],
    ['starts too, and the clean-up runs', false, (wait) => (wait(9000), b.sweep())],
  ])('counts one that %s, and ends while the app is asked', async (_, wasWaiting, afterwards) => {
    const wait = useClock();
    let saved = 0;
    const [asked, answer] = [latch(), latch()];
    async function quota() {
      const left = 5 - saved;
      asked.open();
      await answer;
      return left;
    }
    if (wasWaiting) await reserve(b, { first: formOf(4) }, 5);
    const second = outcomeOf(shareIn(a, 'kim', { quota }).reserve({ second: formOf(4) }));
    await asked;
    expect(await reserve(b, { first: formOf(4) }, 5)).toBe('passed');
    saved += 4;
    await b.change('kim', { first: null });
    await afterwards(wait);
    answer.open();
    expect(await second).toEqual({ code: 'QUOTA_EXCEEDED', room: 1 });
  });

  it('asks the app once for a growing form, again when room is made, and never without a rise', async () => {
    const quota = jest.fn(async () => 10);
    await b.change('kim', { other: openOf(5) });
    const share = shareIn(a, 'kim', { quota });
    for (const bytes of [1, 3, 5]) await share.reserve({ form: formOf(bytes) });
    expect(await outcomeOf(share.reserve({ form: formOf(6) }))).toMatchObject({ room: 5 });
    await shareIn(a, 'kim', { quota }).reserve({ other: null, joined: openOf(5) });
    await shareIn(a, 'kim', { quota }).reserve({ form: formOf(4) });
    expect(quota).toHaveBeenCalledTimes(1);
    await b.change('kim', { joined: null });
    await share.reserve({ form: formOf(10) });
    expect(quota).toHaveBeenCalledTimes(2);
  });

  it('gets its answer in spite of a clean-up during each question', async () => {
    const quota = jest.fn(() => b.sweep().then(() => 1));
    await shareIn(a, 'kim', { quota }).reserve({ form: formOf(1) });
    expect(quota).toHaveBeenCalledTimes(1);
  });

  it('checks without storing anything', async () => {
    const check = (bytes) =>
      outcomeOf(shareIn(a, 'kim', { quota: async () => 5, openUploads: 1 }).check(bytes));
    expect([await check(5), await check(6), await records('balance')]).toEqual([
      'passed',
      { code: 'QUOTA_EXCEEDED', room: 5 },
      0,
    ]);
    await b.change('kim', { upload: openOf(1) });
    expect(await check(1)).toEqual({ code: 'TOO_MANY_UPLOADS', limit: 1 });
  });

  it('agrees with plain arithmetic after any changes', () =>
    fc.assert(
      fc.asyncProperty(
        fc.array(
          fc.record({
            process: fc.nat(1),
            quota: fc.integer({ min: -5, max: 25 }),
            limit: fc.nat(4),
            isForced: fc.boolean(),
            sizes: fc.dictionary(
              fc.constantFrom('x', 'y', 'z', 'form', 'form2'),
              fc.option(fc.nat(9), { freq: 3 }),
            ),
          }),
          { minLength: 8, maxLength: 20 },
        ),
        async (steps) => {
          const owner = randomId();
          const totalOf = (shares) => ({
            bytes: Object.values<any>(shares).reduce((sum, each) => sum + (each?.bytes ?? 0), 0),
            openUploads: Object.values<any>(shares).filter((each) => each?.isOpen).length,
          });
          let model = {};
          for (const { process, quota, limit, isForced, sizes } of steps) {
            const shares = {};
            for (const [id, size] of Object.entries(sizes)) {
              if (id.startsWith('form')) shares[id + process] = size === null ? null : formOf(size);
              else shares[id] = size === null ? null : openOf(size);
            }
            const [before, after] = [totalOf(model), totalOf({ ...model, ...shares })];
            const room = Math.max(0, quota - after.bytes + totalOf(shares).bytes);
            let expected: any = 'passed';
            if (!isForced && after.openUploads > Math.max(before.openUploads, limit))
              expected = { code: 'TOO_MANY_UPLOADS', limit };
            else if (!isForced && after.bytes > Math.max(before.bytes, quota))
              expected = { code: 'QUOTA_EXCEEDED', room };
            else model = { ...model, ...shares };

            const ledger = [a, b][process];
            const share = shareIn(ledger, owner, { quota: async () => quota, openUploads: limit });
            const changing = isForced ? ledger.change(owner, shares) : share.reserve(shares);
            expect(await outcomeOf(changing)).toEqual(expected);
            expect(await waitingFor([b, a][process], owner)).toEqual(totalOf(model));
          }
        },
      ),
      { numRuns: 12 },
    ));

  it('never lets saved and admitted bytes pass the quota, however requests interleave', () =>
    fc.assert(
      fc.asyncProperty(
        fc.array(
          fc.record({
            bytes: fc.integer({ min: 1, max: 6 }),
            isOpen: fc.boolean(),
            isSaved: fc.boolean(),
            pauses: fc.tuple(fc.nat(20), fc.nat(15), fc.nat(5)),
          }),
          { minLength: 20, maxLength: 30 },
        ),
        async (requests) => {
          const owner = randomId();
          let [saved, admitted, most] = [0, 0, 0];
          async function run({ bytes, isOpen, isSaved, pauses }, index) {
            const ledger = [a, b][index % 2];
            const share = shareIn(ledger, owner, { quota: () => sleep(pauses[1], 12 - saved) });
            await sleep(pauses[0]);
            const outcome = await outcomeOf(share.reserve({ [index]: { bytes, isOpen } }));
            if (outcome !== 'passed') return expect(outcome.code).toBe('QUOTA_EXCEEDED');
            most = Math.max(most, saved + (admitted += bytes));
            await sleep(pauses[2]);
            admitted -= bytes;
            if (isSaved) saved += bytes;
            await ledger.change(owner, { [index]: null });
          }
          await Promise.all([...requests.map(run), b.sweep()]);
          expect(most).toBeGreaterThan(0);
          expect(most).toBeLessThanOrEqual(12);
          expect(await waitingFor(a, owner)).toEqual(NOTHING);
        },
      ),
      { numRuns: 8 },
    ));

  it('writes little for a change among 10,000 tickets, and no new value for a form', async () => {
    await b.change('kim', openShares(10_000));
    await b.change('kim', openShares(1));
    await a.change('kim', { ticket: openOf(1) });
    const [swap, read] = ['swap', 'read'].map((name) => jest.spyOn(states[0], name));
    await reserve(a, { form: formOf(1) }, MiB);
    await a.change('kim', { form: null });
    await a.change('kim', { ticket: null });
    const writes = swap.mock.calls.map(([, , old, next]: any) => [
      next.value === old.value,
      next.value.length < 500,
    ]);
    expect([writes, read.mock.calls]).toEqual([[true, true, false].map((is) => [is, true]), []]);
    expect(await waitingFor(b, 'kim')).toEqual({ bytes: 10_001, openUploads: 10_001 });
  });

  it('loses nothing while two processes and the clean-up replace snapshots', async () => {
    async function work(ledger) {
      for (let round = 0; round < 8; round++) {
        const shares = openShares(100);
        await ledger.change('kim', shares);
        await ledger.change('kim', { [Object.keys(shares)[0]]: null });
      }
    }
    let isDone = false;
    const working = Promise.all([a, b].map(work)).finally(() => (isDone = true));
    while (!isDone) await a.sweep();
    await working;
    await a.sweep();
    const fresh = new QuotaLedger(states[0], () => {}, isLive);
    expect([await waitingFor(fresh, 'kim'), await records('shares'), reports]).toEqual([
      { bytes: 1584, openUploads: 1584 },
      1,
      [],
    ]);
  });

  it('gives a process its turn while another never stops writing', async () => {
    let isDone = false;
    async function keepBusy(id) {
      for (let bytes = 0; !isDone; bytes++) await a.change('kim', { [id]: formOf(bytes % 2) });
      await a.change('kim', { [id]: null });
    }
    const busy = Promise.all(['x', 'y', 'z'].map(keepBusy));
    const working = (async () => {
      for (let round = 0; round < 5; round++) await b.change('kim', openShares(1));
    })();
    await Promise.race([working, sleep(10_000, null, { ref: false })]);
    const { openUploads } = await waitingFor(a, 'kim');
    isDone = true;
    await Promise.all([busy, working]);
    expect(openUploads).toBe(5);
  });

  it('drops dead uploads before a refusal, a few at a time, once their grace is over', async () => {
    const wait = useClock();
    const shares = openShares(150);
    await b.change('kim', shares);
    dead.add(Object.keys(shares)[149]);
    const tryOne = () => reserve(a, { next: openOf(1) }, 1000, 150);
    const refused = { code: 'TOO_MANY_UPLOADS', limit: 150 };
    expect([await tryOne(), isLive.mock.calls.length]).toEqual([refused, 0]);
    wait(6000);
    expect([await tryOne(), isLive.mock.calls.length]).toEqual([refused, 64]);
    expect([await tryOne(), await tryOne()]).toEqual([refused, 'passed']);
  });

  it('keeps a share that is set again while it is found dead', async () => {
    const wait = useClock();
    await a.change('kim', { upload: openOf(1) });
    wait(6000);
    isLive.mockImplementation(() => a.change('kim', { upload: openOf(1) }).then(() => false));
    await b.sweep();
    expect(await waitingFor(b, 'kim')).toEqual({ bytes: 1, openUploads: 1 });
  });

  it('sweeps dead uploads and the forms of a silent process, and leaves no record', async () => {
    const wait = useClock();
    const shares = openShares(300);
    await a.change('kim', { form: formOf(7) });
    await a.change('kim', shares);
    await a.change('lee', { lives: openOf(2) });
    Object.keys(shares).forEach((id) => dead.add(id));
    await b.sweep();
    expect(await waitingFor(b, 'kim')).toEqual({ bytes: 307, openUploads: 300 });
    halt(states[0]);
    wait(9000);
    await b.sweep();
    expect([await waitingFor(b, 'kim'), await waitingFor(b, 'lee')]).toEqual([
      NOTHING,
      { bytes: 2, openUploads: 1 },
    ]);
    expect([await records('balance'), await records('shares'), reports]).toEqual([1, 0, []]);
  });

  it('brings back the form of a process that was only frozen', async () => {
    const wait = useClock();
    await a.change('kim', { form: formOf(7) });
    wait(9000);
    await b.sweep();
    await eventually(async () => (await waitingFor(b, 'kim')).bytes === 7);
  });

  it.each([
    ['landed', true],
    ['did not land', false],
  ])('ends up right after failed writes that %s', async (_, lands) => {
    await a.change('kim', { ends: formOf(1), stays: formOf(2) });
    const swap = states[0].swap.bind(states[0]);
    states[0].swap = async (...args) => {
      if (lands) await swap(...args);
      throw new Error('No answer.');
    };
    expect([
      await outcomeOf(a.change('kim', { ends: null })),
      await reserve(a, { failed: formOf(4) }, 100),
    ]).toEqual(['No answer.', 'No answer.']);
    states[0].swap = swap;
    await a.change('kim', { next: formOf(8) });
    expect((await waitingFor(b, 'kim')).bytes).toBe(10);
  });

  it('names the cause if the store refuses every change', async () => {
    states[0].swap = states[0].read = async () => undefined;
    await expect(a.change('kim', { form: formOf(1) })).rejects.toMatchObject({
      code: 'STORAGE_UNAVAILABLE',
      message: 'The state store refuses every change to a quota.',
    });
  });

  it('names the cause, and stops asking the app, if the record never lasts', async () => {
    const quota = jest.fn(async () => {
      await states[1].remove(
        'balance',
        digestId('kim'),
        await states[1].read('balance', digestId('kim')),
      );
      return 9;
    });
    await expect(shareIn(a, 'kim', { quota }).resize(1)).rejects.toThrow("losing a quota's record");
    expect(quota).toHaveBeenCalledTimes(16);
  });

  it('names the cause if every snapshot is gone before it is read', async () => {
    const value = () => JSON.stringify({ snapshot: randomId(), forms: [], changes: [] });
    states[0].read = async (kind) =>
      kind === 'balance' ? { value: value(), lease: '0' } : undefined;
    await expect(waitingFor(a, 'kim')).rejects.toThrow("losing a quota's shares");
  });

  it("hands a form's files over to tickets with a fixed amount of work for each", async () => {
    const share = new QuotaShare(a, 'kim', 'form', false);
    let reads = 0;
    const files = Array.from({ length: 300 }, () => ({
      get size() {
        return (reads++, 2);
      },
    }));
    await share.resize(601);
    await Promise.all(files.map((file) => share.handOver(file, randomId())));
    expect([await waitingFor(b, 'kim'), reads]).toEqual([{ bytes: 601, openUploads: 300 }, 600]);
  });

  it('stays exact after huge uploads have come and gone', async () => {
    for (let round = 0; round < 3; round++) {
      await a.change('kim', { huge: openOf(Number.MAX_SAFE_INTEGER) });
      await a.change('kim', { huge: null });
    }
    let saved = 0;
    const share = shareIn(b, 'kim', { quota: async () => 3 - saved });
    await share.reserve({ first: openOf(1) });
    saved++;
    await a.change('kim', { first: null });
    expect(await outcomeOf(share.reserve({ second: openOf(3) }))).toMatchObject({ room: 2 });
  });
}
