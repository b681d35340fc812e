import fs from 'node:fs';
import { diskStore } from '../support/board.js';
import { cleanUp, eventually } from '../support/files.js';
import { startSite } from '../support/operated-site.js';

afterEach(cleanUp);

it('passes its health check, which leaves nothing', async () => {
  const { a, b, store } = await startSite(diskStore);
  await Promise.all([a.uploads.check(), b.uploads.check()]);
  await eventually(async () => expect(await store.tempBytes()).toEqual([]));
  expect(await store.saved()).toEqual([]);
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
