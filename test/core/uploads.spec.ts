import { listingSuite } from '../contracts/listing.js';
import { diskStore } from '../support/board.js';
import { cleanUp } from '../support/files.js';
import { unpackStore } from '../support/fixtures.js';
import { startSite } from '../support/operated-site.js';
import { STEPPED_WIRES } from '../support/stepped-wires.js';
import { SENDERS } from '../support/x5.js';

afterEach(cleanUp);

listingSuite(diskStore, STEPPED_WIRES);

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
