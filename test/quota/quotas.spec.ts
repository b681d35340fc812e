import fs from 'node:fs';
import { jest } from '@jest/globals';
import { startApp } from '../support/app.js';
import { diskStore, refusalOf } from '../support/board.js';
import { quotaSuite } from '../contracts/quotas.js';
import { cleanUp, defer, eventually, GiB } from '../support/files.js';
import { unpackStore } from '../support/fixtures.js';
import { FRONTS } from '../support/fronts.js';
import { KIM, startSite } from '../support/operated-site.js';
import { eventsAndListingSuite } from '../contracts/events-and-listing.js';
import { STEPPED_WIRES } from '../support/stepped-wires.js';
import { SENDERS } from '../support/x5.js';

afterEach(cleanUp);

describe('bounds', () => quotaSuite(diskStore, STEPPED_WIRES));

describe('sight', () => eventsAndListingSuite(diskStore, STEPPED_WIRES));

it.each(Object.entries(FRONTS))('does not start %s with a bound and no owner', async (_, start) => {
  await expect(start({ quota: () => 1 })).rejects.toThrow('owner');
  await expect(start({ limits: { openUploads: 1 } })).rejects.toThrow('owner');
});

it.each([undefined, NaN, '5'])('takes no file when the quota is %p', async (answer) => {
  const app = await startApp({ owner: () => 'kim', quota: () => answer });
  const reply = await SENDERS.form(app.url, 'a', 'x', KIM);
  expect([refusalOf(reply).code, app.saved()]).toEqual(['MISCONFIGURED', []]);
});

it('leaves no record of an owner who has nothing waiting', async () => {
  const app = await startApp({ owner: () => 'kim', quota: () => 9, expireAfterMs: 100 });
  expect((await SENDERS.form(app.url, 'a', 'x')).status).toBe(200);
  await eventually(() => expect(app.leftovers()).toEqual([]), 3000);
});

it.each([
  ['format-1', ['exts']],
  ['format-2/ticket', ['ticket']],
  ['format-2/tus', ['tus']],
])('lists the records of %s without an owner, and counts them for nobody', async (name, kinds) => {
  function oldStore() {
    const store = diskStore();
    unpackStore(`test/fixtures/${name}`, store.dir);
    return store;
  }
  const site = await startSite(oldStore, { allowance: 1, limits: { openUploads: 1 } });
  const listed = await site.list();
  expect([...new Set(listed.map(({ kind }) => kind))]).toEqual(kinds);
  expect(listed.filter(({ owner }) => owner !== undefined)).toEqual([]);
  expect((await SENDERS.EXTS(site.a.url, 'new', 'x')).status).toBe(200);
  for (const { id } of listed) expect(await site.a.uploads.cancel(id)).toBe(true);
  expect([await site.list(), await site.waiting('')]).toEqual([[], { bytes: 0, openUploads: 0 }]);
});

it('fails its health check with the cause when the folder cannot be written to', async () => {
  const { a, b, store } = await startSite(diskStore);
  fs.rmSync(`${store.dir}/.tmp`, { recursive: true, force: true });
  fs.writeFileSync(`${store.dir}/.tmp`, 'a file in the place of the folder');
  for (const { uploads } of [a, b]) {
    const error = await uploads.check().catch((error) => error);
    expect(String(error.cause)).toMatch(/ENOTDIR|EEXIST/);
  }
});

describe.each(STEPPED_WIRES)('minFreeBytes, by $name', ({ size, send, begin, isResumable }) => {
  it('gives 507 while less is free than it keeps, by the real disk', async () => {
    const site = await startSite(diskStore, { minFreeBytes: 2 ** 52 });
    const reply = await send(site.a.url, 'a', size, KIM);
    expect(refusalOf(reply)).toMatchObject({ status: 507, code: 'STORAGE_FULL' });
    expect([site.store.saved(), site.store.tempBytes()]).toEqual([[], []]);
  });

  it('stops an upload under way, and takes bytes again when there is room', async () => {
    let free = GiB + 1;
    const statfs = jest.spyOn(fs.promises, 'statfs');
    statfs.mockImplementation(async () => ({ bavail: free, bsize: 1 }) as any);
    defer(() => statfs.mockRestore());
    const site = await startSite(diskStore, { minFreeBytes: GiB });
    const upload = await begin(site.a.url, 'a', size, KIM);
    await eventually(() => statfs.mock.calls.length > 0);
    free = GiB - 1;
    expect((await upload.finish()).status).toBe(507);
    free = 2 * GiB;
    const reply = await (isResumable ? upload.finish() : send(site.a.url, 'a', size, KIM));
    expect([reply.status, site.store.read('a').length]).toEqual([200, size]);
  });
});
