import fs from 'node:fs';
import fsPromises from 'node:fs/promises';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { jest } from '@jest/globals';
import { DextUploadException } from '../../lib/index.js';
import { startApp } from '../support/app.js';
import { has, testWith } from '../support/capabilities.js';
import {
  bytesOf,
  cleanUp,
  defer,
  eventually,
  filesUnder,
  latch,
  MiB,
  openFilesUnder,
  scratch,
  sha,
  storeAt,
  writeTree,
} from '../support/files.js';
import { file, form, post, stall } from '../support/http.js';
import { startNode } from '../support/node.js';
import { orafForm, SENDERS } from '../support/x5.js';

afterEach(cleanUp);

const savingTo = (target) => ({ handler: ([item]) => item.save(target) });
const sendJson = async (app, name = 'a.txt', bytes = 'data') =>
  JSON.parse((await SENDERS.form(app.url, name, bytes)).text);

describe('save', () => {
  it('gives the same result to every call, and the bytes stay readable', async () => {
    const handler = async ([item]) => {
      const [first, second] = await Promise.all([item.save(), item.save()]);
      const third = await item.save({ filename: 'other' });
      await item.discard();
      return {
        results: [first, second, third],
        text: String(await item.buffer()),
        isMoved: !fs.existsSync(item.tmpPath),
      };
    };
    const app = await startApp({ fsync: true }, { handler });
    const saved = { savedPath: path.join(app.dir, 'a.txt'), name: 'a.txt', size: 4, key: 'a.txt' };
    expect(await sendJson(app)).toEqual({
      results: [saved, saved, saved],
      text: 'data',
      isMoved: true,
    });
    expect(app.saved()).toEqual(['a.txt']);
  });

  it.each([
    ['a.txt', 'a (1).txt'],
    ['README', 'README (1)'],
    ['.env', '.env (1)'],
    ['logs.tar.gz', 'logs (1).tar.gz'],
    ['.tmp', '.tmp (2)'],
    [`${'x'.repeat(251)}.txt`, `${'x'.repeat(247)} (1).txt`],
  ])('numbers a second %s', async (name, second) => {
    const app = await startApp();
    const first = (await SENDERS.form(app.url, name, 'first')).text;
    expect((await SENDERS.form(app.url, name, 'second')).text).toBe(second);
    expect([first, second].map((each) => String(app.read(each)))).toEqual(['first', 'second']);
  });

  it('leaves the bytes readable while it runs', async () => {
    const handler = async ([item]) => {
      const texts = new Set();
      let isSaved = false;
      const saving = item.save().then(() => (isSaved = true));
      while (!isSaved) texts.add(String(await item.buffer()));
      return saving.then(() => [...texts]);
    };
    expect(await sendJson(await startApp({ fsync: true }, { handler }))).toEqual(['data']);
  });

  it('uses a number again once its file is gone', async () => {
    const app = await startApp();
    for (let count = 0; count < 3; count++) await SENDERS.form(app.url, 'a', 'x');
    await Promise.all(['a (1)', 'a (2)'].map((key) => app.downloads.remove(key)));
    expect((await SENDERS.form(app.url, 'a', 'x')).text).toBe('a (1)');
  });

  it('overwrites when told', async () => {
    const app = await startApp(
      {},
      savingTo({ overwrite: true, dir: 'in/here', filename: '../b.txt' }),
    );
    await sendJson(app, 'a.txt', 'old');
    expect(await sendJson(app, 'a.txt', 'new')).toMatchObject({
      key: 'in/here/b.txt',
      name: 'b.txt',
    });
    expect([app.saved(), String(app.read('in/here/b.txt'))]).toEqual([['in/here/b.txt'], 'new']);
  });

  it('takes an absolute path, and does not overwrite there either', async () => {
    const elsewhere = scratch();
    const app = await startApp({}, savingTo(`${elsewhere}/new/x.bin`));
    await sendJson(app);
    expect((await sendJson(app)).savedPath).toBe(path.join(elsewhere, 'new/x (1).bin'));
    expect(filesUnder(elsewhere)).toEqual(['new/x (1).bin', 'new/x.bin']);
  });

  it.each([
    [{ dir: '../out' }],
    [{ dir: '.tmp' }],
    [{ dir: '.tmp/dext-state' }],
    ...(has('symlinks') ? [[{ dir: 'to-temp' }]] : []),
    [{ dir: ['x'] }],
    ['../x'],
  ])('refuses the target %j', async (target) => {
    const app = await startApp({}, savingTo(target));
    if (has('symlinks')) fs.symlinkSync(`${app.dir}/.tmp`, `${app.dir}/to-temp`);
    expect((await SENDERS.form(app.url, 'a.txt', 'data')).status).toBe(400);
    expect(app.leftovers()).toEqual([]);
  });

  it('can be tried again after a failure, which is a DextUploadException', async () => {
    const handler = async ([item]) => {
      const error = await item.save({ dir: 'taken/sub' }).catch((thrown) => thrown);
      return [error instanceof DextUploadException, error.code, (await item.save()).key];
    };
    const app = await startApp({}, { handler });
    writeTree(app.dir, { taken: '' });
    expect(await sendJson(app)).toEqual([true, 'TARGET_CONFLICT', 'a.txt']);
  });

  it('gives each file its own name when requests in two processes race', async () => {
    const store = storeAt(scratch());
    const nodes = await Promise.all([0, 1].map(() => startNode({ uploadDir: store.dir })));
    const replies = await Promise.all(
      Array.from({ length: 80 }, (_, id) => SENDERS.form(nodes[id % 2].url, 'same.txt', `${id}`)),
    );
    expect(replies.map(({ text }) => String(store.read(text)))).toEqual(
      replies.map((_, id) => `${id}`),
    );
    expect(store.saved()).toHaveLength(80);
  });

  it('keeps names unique on a file system without hard links', async () => {
    const refusal = Object.assign(new Error('not permitted'), { code: 'EPERM', syscall: 'link' });
    const link = jest.spyOn(fsPromises, 'link').mockRejectedValue(refusal);
    defer(() => link.mockRestore());
    const app = await startApp();
    const replies = await Promise.all(
      Array.from({ length: 20 }, (_, id) => SENDERS.form(app.url, 'same', `${id}`)),
    );
    expect(replies.map(({ text }) => String(app.read(text)))).toEqual(
      replies.map((_, id) => `${id}`),
    );
    expect([link.mock.calls.length >= 20, app.saved().length, app.leftovers()]).toEqual([
      true,
      20,
      [],
    ]);
  });

  const hasOtherDevice =
    fs.existsSync('/dev/shm') &&
    fs.statSync('/dev/shm').dev !== fs.statSync(process.env.TMPDIR ?? '/tmp').dev;
  (hasOtherDevice ? it : it.skip).each(Object.entries(SENDERS))(
    'never shows half of a %s file from another device',
    async (_, send) => {
      const tempDir = scratch('/dev/shm');
      const app = await startApp({ tempDir, fsync: true });
      const bytes = bytesOf(24 * MiB);
      const sizes = new Set();
      const watch = setInterval(
        () =>
          sizes.add(fs.statSync(`${app.dir}/big`, { throwIfNoEntry: false })?.size ?? bytes.length),
        0,
      );
      await send(app.url, 'big', bytes).finally(() => clearInterval(watch));
      expect([...sizes]).toEqual([bytes.length]);
      expect([app.saved(), sha(app.read('big'))]).toEqual([['big'], sha(bytes)]);
      expect(fs.readdirSync(tempDir).filter((name) => name !== 'dext-state')).toEqual([]);
    },
  );

  it('works after the folders were removed, and with uploadDir inside tempDir', async () => {
    const tempDir = scratch();
    const app = await startApp(
      { tempDir, uploadDir: `${tempDir}/store` },
      savingTo({ dir: 'sub' }),
    );
    fs.rmSync(tempDir, { recursive: true });
    expect((await sendJson(app)).key).toBe('sub/a.txt');
  });
});

describe('keepFolder', () => {
  it.each([
    ['a\\b/c', 'a/b/c/f'],
    ['../../etc', 'etc/f'],
    ['/abs/./x', 'abs/x/f'],
    ['C:\\Users\\aux', 'Users/_aux/f'],
    ['.tmp/dext-state', '_.tmp/dext-state/f'],
  ])('turns %s into %s', async (folder, key) => {
    const app = await startApp();
    expect((await post(app.url, orafForm([{ name: 'f', folder }]))).text).toBe(key);
    expect(app.saved()).toEqual([key]);
  });

  testWith('symlinks')('does not follow a link out of the target', async () => {
    const [app, outside] = [await startApp(), scratch()];
    fs.symlinkSync(outside, `${app.dir}/link`);
    expect((await post(app.url, orafForm([{ name: 'f', folder: 'link/sub' }]))).status).toBe(400);
    expect(fs.readdirSync(outside)).toEqual([]);
  });

  it.each([5000, 100_000])('refuses a path of %i folders at once, unshown', async (depth) => {
    const app = await startApp();
    const reply = await post(app.url, orafForm([{ name: 'f', folder: 'folder/'.repeat(depth) }]));
    expect(reply).toMatchObject({ status: 400, text: 'The folder path of "f" is too long.' });
  });
});

describe('naming', () => {
  it('spreads uuid names over two levels', async () => {
    const app = await startApp({ naming: 'uuid' });
    expect((await SENDERS.EXTS(app.url, 'A.JPG', 'x')).text).toMatch(
      /^(\w\w)\/(\w\w)\/\1\2[\w-]{32}\.jpg$/,
    );
    expect((await SENDERS.form(app.url, 'none', 'x')).text).toMatch(/\/[\w-]{36}$/);
  });

  it('takes a function, whose result stays inside the target', async () => {
    const app = await startApp({
      naming: async (item, req) => `../${req.headers.user}/${item.size}.${item.extension}`,
    });
    expect((await SENDERS.form(app.url, 'a.txt', 'data', { user: 'kim' })).text).toBe('kim/4.txt');
  });
});

describe('a file that is not saved', () => {
  it.each([
    ['returns', () => 'ok'],
    ['throws', () => Promise.reject(new Error('failed'))],
  ])('is gone by the reply when the handler %s, and cannot be saved later', async (_, handler) => {
    const app = await startApp({}, { handler });
    await post(app.url, form(file('a', 'a', 'x'), file('b', 'b', 'y')));
    expect(app.leftovers()).toEqual([]);
    await expect(app.calls[0].files[0].save()).rejects.toMatchObject({ code: 'FILE_GONE' });
  });

  it('goes at once on discard', async () => {
    const app = await startApp(
      {},
      { handler: async ([item]) => (await item.discard(), app.tempBytes()) },
    );
    expect(await sendJson(app)).toEqual([]);
  });

  it('goes when the client leaves in mid-file', async () => {
    const app = await startApp();
    const request = stall(
      app.url,
      form(file('a', 'a', 'x'), file('b', 'b', bytesOf(MiB))),
      MiB / 2,
    );
    await eventually(() => app.tempBytes().length === 2);
    request.cut();
    await eventually(() => expect([app.leftovers(), openFilesUnder(app.dir)]).toEqual([[], []]));
    expect(app.calls).toEqual([]);
  });

  it('stays for a handler that outlives its client', async () => {
    const clientGone = latch();
    const app = await startApp({}, { handler: async ([item]) => (await clientGone, item.save()) });
    const body = form(file('a', 'kept', 'x'), file('b', 'dropped', 'y'));
    const request = stall(app.url, body, body.length);
    await eventually(() => app.calls.length === 1);
    request.cut();
    await sleep(2300);
    clientGone.open();
    await eventually(() => expect([app.saved(), app.leftovers()]).toEqual([['kept'], []]));
  });

  it('stays for a save that the handler did not await', async () => {
    const app = await startApp(
      { naming: () => sleep(50, 'late') },
      { handler: ([item]) => void item.save() },
    );
    await SENDERS.form(app.url, 'a', 'x');
    expect(app.saved()).toEqual(['late']);
  });
});
