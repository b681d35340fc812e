import fs from 'node:fs';
import { jest } from '@jest/globals';
import { diskStore, refusalOf } from '../../support/board.js';
import { cleanUp, defer, eventually, GiB } from '../../support/files.js';
import { KIM, startSite } from '../../support/operated-site.js';
import { STEPPED_WIRES } from '../../support/stepped-wires.js';

afterEach(cleanUp);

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
