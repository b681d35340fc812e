import fs from 'node:fs';
import { saveAll, startApp } from '../support/app.js';
import { fail, stageAll } from '../support/board.js';
import { bytesOf, cleanUp, MiB, scratch, sha } from '../support/files.js';
import { Exts, SENDERS } from '../support/x5.js';
import { smallDisk } from './small-disk.js';

afterEach(cleanUp);

const FULL = { status: 507, text: 'The server has no room left for this file.' };
const BYTES = bytesOf(3 * MiB);

it('refuses a form that does not fit, and keeps none of it', async () => {
  const app = await startApp({ uploadDir: smallDisk(2).dir });
  expect(await SENDERS.form(app.url, 'a', BYTES)).toMatchObject(FULL);
  expect(app.leftovers()).toEqual([]);
});

it('resumes an EXTS upload once there is room', async () => {
  const disk = smallDisk(8);
  const app = await startApp({ uploadDir: disk.dir });
  const exts = new Exts(app.url, 'a', BYTES);
  await exts.prepare();
  await exts.block(MiB);
  disk.fill();
  expect(await exts.block(MiB)).toMatchObject(FULL);
  expect((await exts.prepare()).text).toContain(`size=${MiB}`);
  disk.makeRoom();
  expect((await exts.finish(MiB)).text).toBe('a');
  expect(sha(app.read('a'))).toBe(sha(BYTES));
});

it('keeps the bytes when only the save to another device has no room', async () => {
  const disk = smallDisk(8);
  const app = await startApp({ uploadDir: disk.dir, tempDir: scratch() });
  disk.fill();
  const exts = new Exts(app.url, 'a', BYTES);
  expect(await exts.upload(MiB)).toMatchObject(FULL);
  expect(fs.readdirSync(disk.dir)).toEqual([]);
  disk.makeRoom();
  expect((await exts.prepare()).text).toContain(`size=${BYTES.length}`);
  await exts.finish(MiB);
  expect(sha(app.read('a'))).toBe(sha(BYTES));
});

it('saves no second file when there was no room for the receipt', async () => {
  const disk = smallDisk(8);
  const app = await startApp(
    { uploadDir: disk.dir },
    { handler: (files) => saveAll(files).finally(disk.fill) },
  );
  const exts = new Exts(app.url, 'a', BYTES);
  expect((await exts.upload(MiB)).text).toBe('a');
  disk.makeRoom();
  expect([(await exts.upload(MiB)).text, app.calls.length]).toEqual(['a', 1]);
});

it('lets go of a ticket that there was no room to revoke', async () => {
  const disk = smallDisk(8);
  const handler = async (files) => {
    await stageAll(files);
    disk.fill();
    fail();
  };
  const app = await startApp({ uploadDir: disk.dir, rollback: true }, { handler });
  expect((await SENDERS.form(app.url, 'a', 'data')).status).toBe(500);
  // A lease that is still held would keep it from ever expiring.
  expect(app.leftovers().filter((name) => /head\./.test(name))).toEqual([
    expect.stringMatching(/-free$/),
  ]);
});
