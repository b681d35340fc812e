import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { saveAll, startApp } from '../support/app.js';
import {
  bytesOf,
  cleanUp,
  eventually,
  KiB,
  scratch,
  sha,
  storeAt,
  writeTree,
} from '../support/files.js';
import { askForZip, file, form, stall } from '../support/http.js';
import { startNode } from '../support/node.js';
import { Exts, SENDERS } from '../support/x5.js';

afterEach(cleanUp);

const BYTES = bytesOf(100 * KiB);
const ID = 'a'.repeat(32);

it('removes expired uploads, receipts and links, and nothing else', async () => {
  const options = { expireAfterMs: 600, compress: { resolve: (keys) => keys, linkTtlMs: 600 } };
  const app = await startApp(options);
  const twin = await startApp({ ...options, uploadDir: app.dir });
  const foreign = {
    'theirs.tmp': '',
    [`dext-${ID}.txt`]: '',
    'dext-state/upload/notes': '',
    'sub/x': '',
  };
  writeTree(`${app.dir}/.tmp`, foreign);
  await SENDERS.EXTS(app.url, 'saved', BYTES);
  await askForZip(app.zipUrl, ['saved']);
  const abandoned = new Exts(app.url, 'abandoned', BYTES);
  await abandoned.prepare();
  await abandoned.block(KiB);
  expect(app.leftovers().length).toBe(4 + 7);

  await eventually(() => expect(app.leftovers()).toEqual(Object.keys(foreign).sort()), 3000);
  expect([app.saved(), app.errors, twin.errors]).toEqual([['saved'], [], []]);
});

it('removes what a crash left behind', async () => {
  const store = storeAt(scratch());
  const node = await startNode({ uploadDir: store.dir, expireAfterMs: 300 });
  stall(node.url, form(file('f', 'a', BYTES)), 50 * KiB);
  await eventually(() => store.leftovers().length === 3);
  await node.kill();
  // What a kill inside a copy between devices, or inside a record's change, leaves.
  writeTree(store.dir, {
    [`sub/.dext-${ID}.staging`]: 'half',
    [`.tmp/dext-${ID}.1.pointer`]: `${store.dir}/sub/.dext-${ID}.staging`,
    [`.tmp/dext-${ID}.2.pointer`]: `${store.dir}/saved`,
    [`.tmp/dext-state/upload/${ID}/${ID}.json`]: '{}',
    [`.tmp/dext-state/upload/${ID}.new/${ID}.json`]: '{}',
    saved: 'kept',
  });
  await startApp({ uploadDir: store.dir, expireAfterMs: 300 });
  await eventually(() => expect([store.leftovers(), store.saved()]).toEqual([[], ['saved']]));
  expect(fs.readdirSync(`${store.dir}/.tmp/dext-state/upload`)).toEqual([]);
});

it('leaves slow requests and slow handlers alone, also from another process', async () => {
  const app = await startApp(
    { expireAfterMs: 400 },
    { handler: (files) => sleep(1200).then(() => saveAll(files)) },
  );
  await startNode({ uploadDir: app.dir, expireAfterMs: 400 });
  const exts = new Exts(app.url, 'blocks', BYTES);
  await exts.prepare();
  await exts.block(10 * KiB);
  const stalled = [
    exts.blockBody(BYTES.length),
    form(file('f', 'first', BYTES), file('f', 'second', BYTES)),
  ].map((body) => stall(app.url, body, body.length - 20 * KiB));
  await sleep(1500);
  const replies = await Promise.all(stalled.map((request) => request.wake()));
  expect(replies.map(({ text }) => text)).toEqual(['blocks', 'first\nsecond']);
  expect(app.saved().map((name) => sha(app.read(name)))).toEqual(Array(3).fill(sha(BYTES)));
});

it('counts expiry from the last activity', async () => {
  const app = await startApp({ expireAfterMs: 1000 });
  const exts = new Exts(app.url, 'a', BYTES);
  await exts.prepare();
  for (const step of [
    () => exts.block(KiB),
    () => exts.prepare(),
    () => exts.prepare(),
    () => exts.block(KiB),
  ]) {
    await step();
    await sleep(450);
  }
  expect(exts.offset).toBe(2 * KiB);
});

it('does not keep the process alive', () => {
  const script = `
    import { createApp } from './.build/test/test/support/app.js';
    const app = await createApp({ uploadDir: ${JSON.stringify(scratch())} });
    app.nest.getHttpServer().close(() => console.log('closed'));`;
  expect(
    String(
      execFileSync(process.execPath, ['--input-type=module', '-e', script], { timeout: 9000 }),
    ),
  ).toBe('closed\n');
});

it.each([
  ['a middle', 2],
  ['the last', 4],
])('puts the expiry off when %s block comes again', async (_, length) => {
  const app = await startApp();
  const exts = new Exts(app.url, 'a', Buffer.from('data'));
  await exts.prepare();
  const expiry = () => Number(/head\.\w+\.\w+\.(\d+)/.exec(app.leftovers().join())[1]);
  await exts.fork().block(length);
  const before = expiry();
  await sleep(5);
  expect((await exts.block(length)).status).toBe(200);
  expect(expiry()).toBeGreaterThan(before);
});
