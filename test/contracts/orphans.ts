import { setTimeout as sleep } from 'node:timers/promises';
import { jest } from '@jest/globals';
import { StorageService } from '../../lib/index.js';
import { startApp } from '../support/app.js';
import { fail, postJson, stageAll } from '../support/board.js';
import { defer } from '../support/files.js';
import { TAKES_TICKETS } from './tickets.js';
import { SENDERS } from '../support/x5.js';

const HOUR_MS = 3_600_000;
const none = () => [];

/** Moves this process's clock, while that of the storage stays. */
function advanceClock(ms) {
  const { now } = Date;
  const spy = jest.spyOn(Date, 'now').mockImplementation(() => now() + ms);
  defer(() => spy.mockRestore());
  return () => spy.mockRestore();
}

/**
 * What `storage.orphans` must do on any storage. The store also has `plant`, which puts files into
 * it quickly, and `tickMs`, the step of its files' times.
 */
export function orphansSuite(openStore) {
  async function start(keys = []) {
    const store = await openStore();
    const app = await startApp({ ...store.options(), ...TAKES_TICKETS });
    const storage = app.nest.get(StorageService);
    await store.plant(keys);
    // The file system's clock may be a little ahead of ours.
    await sleep(5);
    async function find(dir, options) {
      const found = [];
      for await (const { key } of storage.orphans(dir, { olderThanMs: 0, ...options }))
        found.push(key);
      return found.sort();
    }
    return { store, app, storage, find };
  }

  it('gives the files under a folder that are not in use, and removes none', async () => {
    const keys = ['board/2026/보고서 (1).txt', 'board/a', 'board/b', 'boards/c', 'd'];
    const { store, storage, find } = await start(keys);
    const inUse = async () => new Set(['board/a', 'unknown']);
    expect(await find('board', { inUse })).toEqual([keys[0], 'board/b']);
    expect(await find('missing', { inUse: fail })).toEqual([]);
    const { value } = await storage.orphans('boards', { inUse, olderThanMs: 0 }).next();
    expect(value).toEqual({ key: 'boards/c', name: 'c', size: 4, modified: expect.anything() });
    expect(await store.saved()).toEqual(keys);
  });

  it('leaves out a file until it is a day old, or as old as it is told', async () => {
    const { store, storage } = await start(['a']);
    async function isOrphanAfter(hours, olderThanMs?) {
      const orphans = storage.orphans('', { inUse: none, olderThanMs });
      // Only the first step reads the clock here: S3 refuses a call that is signed a day ahead.
      const restore = advanceClock(hours * HOUR_MS);
      const first = orphans.next();
      restore();
      return !(await first).done;
    }
    expect([await isOrphanAfter(23.9), await isOrphanAfter(24.1)]).toEqual([false, true]);
    expect(await isOrphanAfter(0.9, HOUR_MS)).toBe(false);
    expect([await isOrphanAfter(1.1, HOUR_MS), await store.saved()]).toEqual([true, ['a']]);
  });

  it('gives no waiting ticket, and counts the age of its file from the save', async () => {
    const { store, app, storage, find } = await start();
    const stager = await startApp(store.options(), { handler: stageAll });
    const ticket = (await SENDERS.form(stager.url, 'late', 'data')).text;
    await storage.write('early', 'data');
    await sleep(2 * store.tickMs);
    expect(await find('', { inUse: none })).toEqual(['early']);
    const between = Date.now() - store.tickMs;
    await postJson(app.url, { attachments: [ticket] });
    expect(await find('', { inUse: none, olderThanMs: Date.now() - between })).toEqual(['early']);
    expect(await store.saved()).toEqual(['early', 'late']);
  });

  it('asks in batches, no sooner than it is read, and stops when inUse throws', async () => {
    const keys = Array.from({ length: 1001 }, (_, index) => `f${1000 + index}`);
    const { storage, find } = await start(keys);
    const inUse = jest.fn((batch: string[]) => batch.filter((key) => !key.endsWith('00')));
    expect(await find('', { inUse })).toEqual(keys.filter((key) => key.endsWith('00')));
    expect(inUse.mock.calls.map(([batch]) => batch.length)).toEqual([500, 500, 1]);

    const failsSecond = jest.fn(fail).mockImplementationOnce(none as any);
    const orphans = storage.orphans('', { inUse: failsSecond, olderThanMs: 0 });
    for (let count = 0; count < 500; count++) await orphans.next();
    expect(failsSecond).toHaveBeenCalledTimes(1);
    await expect(orphans.next()).rejects.toThrow('database');
    expect([(await orphans.next()).done, failsSecond.mock.calls.length]).toEqual([true, 2]);
  }, 120_000);

  it('takes no mistake in its options for a store full of orphans', async () => {
    const { find } = await start(['a']);
    const answers = [undefined, null, true, 'a', { a: true }, [{ key: 'a' }], new Map([['a', 1]])];
    const mistakes = [
      ...answers.map((answer) => ({ inUse: async () => answer })),
      ...[-1, NaN, '1', null].map((olderThanMs) => ({ inUse: none, olderThanMs })),
      {},
    ];
    for (const options of mistakes) await expect(find('', options)).rejects.toThrow(TypeError);
  });
}
