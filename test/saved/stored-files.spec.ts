import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { DextUploadException, StorageService } from '../../lib/index.js';
import { startApp } from '../support/app.js';
import { cleanUp, defer, eventually, openFilesUnder, scratch, storeAt } from '../support/files.js';
import { startExpress } from '../support/fronts.js';
import { storedFilesSuite } from '../contracts/stored-files.js';

afterEach(cleanUp);

async function inNest(options = {}) {
  const store = await startApp(options);
  return { store, storage: store.nest.get(StorageService) };
}

describe('StorageService', () => storedFilesSuite(inNest));

describe("the Express handler's storage", () =>
  storedFilesSuite(async () => {
    const store = await startExpress();
    return { store, storage: store.storage };
  }));

it('fails with a DextUploadException, and leaves no temporary file', async () => {
  const { storage, store } = await inNest();
  await storage.write('a', 'data');
  const writing = storage.write('a/b', new PassThrough().end('data'));
  await expect(writing).rejects.toBeInstanceOf(DextUploadException);
  expect(store.leftovers()).toEqual([]);
});

it('closes the file of a stream that is given up', async () => {
  const { storage, store } = await inNest();
  await storage.write('a', Buffer.alloc(8_000_000));
  const stream = storage.read('a');
  await once(stream, 'readable');
  await new Promise((closed) => stream.destroy().once('close', closed));
  expect(openFilesUnder(store.dir)).toEqual([]);
});

it('sweeps the write of a process that was killed, but not a slow one', async () => {
  const store = storeAt(scratch());
  const program = `
    import { createDEXTUploadX5Handler } from './.build/test/lib/express/index.js';
    createDEXTUploadX5Handler({ uploadDir: process.argv[1] }).storage.write('dead', process.stdin);`;
  const { storage } = await inNest({ uploadDir: store.dir, expireAfterMs: 100 });
  const slow = new PassThrough();
  const writing = storage.write('slow', slow);
  slow.write('first ');
  await eventually(() => store.tempBytes().length === 1);
  const own = store.tempBytes();

  const child = spawn(process.execPath, ['--input-type=module', '-e', program, store.dir]);
  defer(() => child.kill('SIGKILL'));
  child.stdin.write('half');
  await eventually(() => store.tempBytes().length === 2, 20_000);
  child.kill('SIGKILL');
  await eventually(() => expect(store.tempBytes()).toEqual(own));
  slow.end('second');
  await writing;
  expect([store.saved(), String(store.read('slow')), store.leftovers()]).toEqual([
    ['slow'],
    'first second',
    [],
  ]);
});
