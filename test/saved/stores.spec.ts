import fs from 'node:fs';
import fsPromises from 'node:fs/promises';
import path from 'node:path';
import { text } from 'node:stream/consumers';
import { UploadEngine } from '../../lib/core/engine.js';
import { createDEXTUploadX5Handler } from '../../lib/express/index.js';
import { StorageService, UploadsService } from '../../lib/index.js';
import { S3Storage } from '../../lib/storage/s3/index.js';
import { createFileItem } from '../../lib/testing/index.js';
import { storesSuite } from '../contracts/stores.js';
import { startApp } from '../support/app.js';
import { s3Client } from '../support/backends.js';
import { diskStore, fail } from '../support/board.js';
import { testWith } from '../support/capabilities.js';
import { intercept, systemError } from '../support/disk-kinds.js';
import { cleanUp, eventually, filesUnder, scratch, writeTree } from '../support/files.js';
import { startExpress } from '../support/fronts.js';
import { SENDERS } from '../support/x5.js';

afterEach(cleanUp);

function onDisk() {
  const store = diskStore();
  return { ...store, place: { uploadDir: store.dir } };
}

async function start(options = {}, extras = {}) {
  const other = onDisk();
  const stores = { public: { ...other.place, publicUrl: '/media' } };
  const app = await startApp({ stores, ...options }, extras);
  return { app, other, storage: app.nest.get(StorageService) };
}

describe('from disk to disk', () => storesSuite(onDisk, onDisk));

it('moves the very file on one device, and gives a copy bytes of its own', async () => {
  const { storage } = await start();
  const { savedPath } = await storage.write('a', 'data');
  const { ino } = fs.statSync(savedPath);
  const copy = await storage.copy('a', 'copy', { store: 'public' });
  const moved = await storage.move('a', 'b', { store: 'public' });
  const again = await storage.transaction((tx) => tx.in('public').move('b', 'c'));
  expect([fs.existsSync(moved.savedPath), fs.statSync(again.savedPath).ino]).toEqual([false, ino]);
  fs.appendFileSync(again.savedPath, ' and more');
  expect(fs.readFileSync(copy.savedPath, 'utf8')).toBe('data');
});

it('fails a move whose source will not go, and leaves both files', async () => {
  const { app, other, storage } = await start();
  const { savedPath } = await storage.write('a', 'data');
  const error = Object.assign(systemError('EIO', 'unlink'), { path: savedPath });
  for (const call of ['unlink', 'rename'])
    intercept(fsPromises, call, (original, file, ...rest) =>
      file === savedPath ? Promise.reject(error) : original(file, ...rest),
    );
  await expect(storage.move('a', 'a', { store: 'public' })).rejects.toMatchObject({
    code: 'STORAGE_FAILED',
  });
  expect([app.saved(), other.saved()]).toEqual([['a'], ['a']]);
});

testWith('symlinks')('keeps the source of a move whose target leads out of its store', async () => {
  const { app, other, storage } = await start();
  await storage.write('img/a', 'data');
  fs.symlinkSync(path.join(app.dir, 'img'), path.join(other.dir, 'img'), 'dir');
  for (const overwrite of [true, false]) {
    const moving = storage.move('img/a', 'img/a', { store: 'public', overwrite });
    await expect(moving).rejects.toMatchObject({ code: 'TARGET_INVALID' });
    expect(await text(storage.read('img/a'))).toBe('data');
  }
});

it('gives a URL for a key only where the store has a publicUrl', async () => {
  const { storage } = await start();
  expect(storage.in('public').url("a b/50%'?#.png")).toBe('/media/a%20b/50%25%27%3F%23.png');
  for (const key of ['', '../a', '/a', undefined])
    expect(() => storage.in('public').url(key)).toThrow("A key must be a file's path");
  expect(() => storage.in('public').in(null).url('a')).toThrow('default store has no publicUrl');
});

it.each(['publik', 'constructor', '', 7])('names the unknown store %p', async (store: any) => {
  const { app, other, storage } = await start();
  await storage.write('a', 'a');
  const item = createFileItem({ name: 'b', storage });
  const message = `There is no store "${store}". The stores option has "public".`;
  for (const use of [
    () => storage.in(store),
    () => item.save({ store }),
    () => storage.move('a', 'b', { store }),
    () => storage.transaction((tx) => tx.in(store)),
    () => storage.transaction((tx) => tx.move('a', 'b', { store })),
  ]) {
    await expect(Promise.resolve().then(use)).rejects.toMatchObject({
      code: 'MISCONFIGURED',
      message,
    });
  }
  expect([(await item.save()).key, app.saved(), other.saved()]).toEqual(['b', ['a', 'b'], []]);
});

it("takes a path inside a named store's folder, and none outside it", async () => {
  const { app, other, storage } = await start();
  const save = (dir) => createFileItem({ name: 'a', storage }).save({ store: 'public', dir });
  expect((await save(path.join(other.dir, 'in'))).key).toBe('in/a');
  for (const dir of [app.dir, '\\team', 'c:'])
    await expect(save(dir)).rejects.toMatchObject({ code: 'TARGET_INVALID' });
  expect(other.saved()).toEqual(['in/a']);
});

it("refuses another module's file in a transaction", async () => {
  const { app, storage } = await start();
  const second = await startExpress(
    {},
    { handler: ([item]) => storage.transaction((tx) => tx.save(item)).catch(String) },
  );
  expect((await SENDERS.form(second.url, 'a', 'data')).text).toMatch(/another module.*stores/);
  expect([app.saved(), second.saved()]).toEqual([[], []]);
});

describe('at start-up', () => {
  const create = (options) => () => createDEXTUploadX5Handler({ uploadDir: scratch(), ...options });
  // Start-up only compares addresses, and these clients can make no call.
  const offline = (port) => s3Client(port, { requestHandler: { handle: fail } });
  const bucket = (client, prefix) => new S3Storage({ client, bucket: 'files', prefix });

  it.each([
    [{}, 'stores.a must have either storage or uploadDir'],
    [{ uploadDir: 'a', storage: bucket(offline(1), '') }, 'either storage or uploadDir'],
    [{ uploadDir: 'a', tempDir: 'b' }, 'stores.a.tempDir is not an option'],
    [{ uploadDir: 'a', publicUrl: 'cdn.example.com' }, 'stores.a.publicUrl must be an http'],
    [{ uploadDir: 'a', publicUrl: 'https://cdn.example.com/?v=1' }, 'with no query'],
  ])('refuses a wrong store (%#)', (a, words) => {
    expect(create({ stores: { a } })).toThrow(words);
  });

  it('refuses folders that overlap', () => {
    const dir = scratch();
    const at = (...names) => ({ uploadDir: path.join(dir, ...names) });
    const withDefault = 'The default store and the store "a" overlap';
    expect(create({ ...at('x'), stores: { a: at('x') } })).toThrow(withDefault);
    expect(create({ ...at('x'), stores: { a: at('x', 'in') } })).toThrow(withDefault);
    expect(create({ ...at('y', 'in'), stores: { a: at('y') } })).toThrow(withDefault);
    expect(create({ stores: { a: at('z'), b: at('z', 'in') } })).toThrow('"a" and the store "b"');
    return create({ ...at('x'), stores: { a: at('xy') } })().close();
  });

  it('refuses a store that would show the state of a module on S3', () => {
    const dir = scratch();
    const options = { storage: bucket(offline(1), ''), uploadDir: path.join(dir, 'files') };
    expect(create({ ...options, stores: { a: { uploadDir: dir } } })).toThrow(/"a".*tempDir/);
  });

  it('refuses prefixes that overlap on one server', async () => {
    const [client, twin, elsewhere] = [offline(1), offline(1), offline(2)];
    const pair = (other, prefix) => ({
      storage: bucket(client, 't/1'),
      stores: { a: { storage: bucket(other, prefix) } },
    });
    for (const prefix of ['', 't/1', 't/1/public'])
      expect(create(pair(client, prefix))).toThrow('store "a" overlap');
    await expect(startApp(pair(twin, 't'))).rejects.toThrow('store "a" overlap');
    await startApp(pair(client, 't/10'));
    await startApp(pair(elsewhere, 't/1'));
  });
});

it('checks the health of every store, and names the one that fails', async () => {
  const { app, other } = await start();
  const uploads = app.nest.get(UploadsService);
  await uploads.check();
  expect(filesUnder(other.dir)).toEqual([]);
  fs.rmSync(path.join(other.dir, '.tmp'), { recursive: true, force: true });
  writeTree(other.dir, { '.tmp': 'a file in the way' });
  await expect(uploads.check()).rejects.toThrow('In the store "public"');
});

describe('the Express handler', () => {
  const [id, staging] = ['a'.repeat(32), `.dext-${'b'.repeat(32)}.staging`];

  it('saves in a named store', async () => {
    const other = onDisk();
    const app = await startExpress(
      { stores: { archive: other.place } },
      { handler: ([item]) => item.save({ store: 'archive' }) },
    );
    const { savedPath, ...saved } = JSON.parse((await SENDERS.form(app.url, 'a', 'data')).text);
    expect(saved).toEqual({ key: 'a', name: 'a', size: 4, store: 'archive' });
    expect(savedPath).toBe(path.join(other.dir, 'a'));
    expect(await text(app.storage.in('archive').read('a'))).toBe('data');
  });

  it('sweeps what a kill left in a named store, until it is closed', async () => {
    const [open, closed] = [onDisk(), onDisk()];
    const handlers = await Promise.all(
      [open, closed].map(({ place }) => startExpress({ stores: { place }, expireAfterMs: 100 })),
    );
    await handlers[1].close();
    for (const { dir } of [closed, open]) {
      const pointer = `.tmp/dext-${id}.1.pointer`;
      writeTree(dir, { [staging]: 'half', [pointer]: path.join(dir, staging), kept: 'x' });
    }
    await eventually(() => expect(filesUnder(open.dir)).toEqual(['kept']));
    expect(filesUnder(closed.dir)).toHaveLength(3);
  });
});

it('finds no file to move while other moves take the source away and bring it back', async () => {
  const { app, other, storage } = await start();
  await storage.write('a', 'data');
  const target = app.nest.get(UploadEngine).services.stores.get('public').storage;
  intercept(target, 'copyIn', async (copyIn, ...args) => {
    const away = intercept(fsPromises, 'lstat', async (lstat, file) => {
      away.mockImplementation(lstat);
      const stats = await lstat(file);
      await storage.move('a', 'away');
      return stats;
    });
    return copyIn.apply(target, args).finally(() => storage.move('away', 'a'));
  });
  await expect(storage.move('a', 'b', { store: 'public' })).rejects.toMatchObject({
    code: 'FILE_NOT_FOUND',
    message: expect.stringMatching(/: a/),
  });
  expect([app.saved(), other.saved()]).toEqual([['a'], []]);
});
