import { buffer } from 'node:stream/consumers';
import { HttpException } from '@nestjs/common';
import { StorageService } from '../../lib/index.js';
import { AS_JSON, fail, postJson, refusalOf, stageAll, WIRES } from '../support/board.js';
import { bytesOf, eventually, latch, sha } from '../support/files.js';
import { file, form, post } from '../support/http.js';
import { TAKES_TICKETS } from './tickets.js';
import { contentsOf } from './transactions.js';
import { Tus } from '../support/tus.js';
import { Exts, SENDERS } from '../support/x5.js';

const bytes = bytesOf(3000);
const three = form(['a', 'b', 'c'].map((name) => file('upload', name, name)));

const saveEach = (tx, files) => Promise.all(files.map((item) => tx.save(item)));

/** Edits a post that has the file `old`. `x-fail` makes it fail `inside` its transaction, or `after`. */
async function edit(storage, files, { headers }) {
  const saved = await storage.transaction(async (tx) => {
    tx.remove('old');
    const [saved] = await Promise.all([saveEach(tx, files), tx.write('thumbnail', 'small')]);
    if (headers['x-fail'] === 'inside') fail();
    return saved;
  });
  if (headers['x-fail'] === 'after') fail();
  return saved.map(({ key }) => key).join();
}

/** What `storage.transaction` must do with a request's files, on any storage. */
export function transactionRequestSuite(openStore, startFront, rollback: boolean) {
  async function start(work: any = edit, options = {}) {
    const store = await openStore();
    const handler = (files, _body, req) =>
      req.headers['x-stage'] ? stageAll(files) : work(storage, files, req);
    const app = await startFront(
      { ...store.options(), tus: true, rollback, ...options },
      { handler },
    );
    const storage = app.storage ?? app.nest.get(StorageService);
    await storage.write('old', 'old');
    const expectContents = (keys) =>
      eventually(async () => expect(await contentsOf(store)).toEqual(keys));
    const shaOf = async (key) => sha(await buffer(storage.read(key)));
    return { ...app, store, expectContents, shaOf };
  }

  it.each(Object.entries(WIRES))('by %s, goes by the end of its work alone', async (wire, send) => {
    const { url, store, expectContents, shaOf } = await start();
    expect((await send(url, 'a', bytes, { 'x-fail': 'inside' })).status).toBe(500);
    expect(await store.saved()).toEqual(['old']);
    expect((await send(url, 'b', bytes, { 'x-fail': 'after' })).status).toBe(500);
    expect(await store.saved()).toEqual(['b', 'thumbnail']);
    expect(await send(url, 'c', bytes)).toMatchObject({ status: 200, text: 'c' });
    expect([await shaOf('b'), await shaOf('c')]).toEqual([sha(bytes), sha(bytes)]);
    // A resumable `a` waits for its retry.
    if (/^(form|ORAF)$/.test(wire)) await expectContents(['b', 'c', 'thumbnail', 'thumbnail (1)']);
  });

  describe.each([
    ['EXTS', (url) => new Exts(url, 'a', bytes), (exts) => exts.prepare(), bytes.length],
    ['tus', (url) => new Tus(url, 'a', bytes), (tus) => tus.head(), bytes.length - 1],
  ])('a file sent by %s', (_, open, ask, keptOffset) => {
    it('is kept for a retry if the work throws', async () => {
      const { url, expectContents, shaOf } = await start();
      const client = open(url);
      client.headers = { 'x-fail': 'inside' };
      await client.upload(1000);
      client.headers = {};
      await ask(client);
      expect(client.offset).toBe(keptOffset);
      expect(await client.finish(1000)).toMatchObject({ status: 200, text: 'a' });
      await expectContents(['a', 'thumbnail']);
      expect(await shaOf('a')).toBe(sha(bytes));
    });

    it('is used up if the work returns, though the request then fails', async () => {
      const { url, calls, expectContents } = await start();
      const client = open(url);
      client.headers = { 'x-fail': 'after' };
      await client.upload(1000);
      await expectContents(['a', 'thumbnail']);
      expect((await ask(client)).status === 404 || client.offset === 0).toBe(true);
      expect(calls).toHaveLength(1);
    });

    it('is removed if the work refuses it with a 4xx', async () => {
      const refuse = () => Promise.reject(new HttpException('No.', 422));
      const { url, expectContents } = await start((storage, files) =>
        storage.transaction((tx) => saveEach(tx, files).then(refuse)),
      );
      expect((await open(url).upload(1000)).status).toBe(422);
      await expectContents(['old']);
    });
  });

  describe('a ticket', () => {
    async function stage(work?) {
      const board = await start(work, { fileFields: { ...TAKES_TICKETS.fileFields, upload: {} } });
      const ticket = (await SENDERS.form(board.url, 'a', bytes, { 'x-stage': 1 })).text;
      const use = (headers = {}) =>
        postJson(board.url, { attachments: [ticket] }, { ...AS_JSON, ...headers });
      return { ...board, use };
    }

    it('works again if the work throws, and is used up if it returns', async () => {
      const { use, store, expectContents, shaOf } = await stage();
      expect((await use({ 'x-fail': 'inside' })).status).toBe(500);
      expect(await store.saved()).toEqual(['old']);
      expect((await use({ 'x-fail': 'after' })).status).toBe(500);
      expect(refusalOf(await use())).toMatchObject({ status: 400, code: 'TICKET_UNKNOWN' });
      await expectContents(['a', 'thumbnail']);
      expect(await shaOf('a')).toBe(sha(bytes));
    });

    it('that the work did not save works again after a later failure', async () => {
      const { use, expectContents } = await stage((storage, files, req) =>
        edit(storage, req.headers['x-fail'] ? [] : files, req),
      );
      expect((await use({ 'x-fail': 'after' })).status).toBe(500);
      expect(await use()).toMatchObject({ status: 200, text: 'a' });
      await expectContents(['a', 'thumbnail', 'thumbnail (1)']);
    });

    it('is saved by a second transaction after the first has failed', async () => {
      const { use, expectContents, shaOf } = await stage(editTwice);
      expect(await use()).toMatchObject({ status: 200, text: 'a' });
      expect((await use()).status).toBe(400);
      await expectContents(['a', 'thumbnail']);
      expect(await shaOf('a')).toBe(sha(bytes));
    });
  });

  it.each(Object.entries(WIRES))(
    'by %s, saves the files in a second transaction after the first has failed',
    async (_, send) => {
      const { url, expectContents, shaOf } = await start(editTwice);
      expect(await send(url, 'a', bytes)).toMatchObject({ status: 200, text: 'a' });
      await expectContents(['a', 'thumbnail']);
      expect(await shaOf('a')).toBe(sha(bytes));
    },
  );

  it.each([0, 100])(
    'has undone the saves under way by the time that it throws, with memoryThreshold %i',
    async (memoryThreshold) => {
      const failed = latch();
      const naming = async ({ originalName }) => {
        if (originalName === 'b') {
          failed.open();
          fail();
        }
        if (originalName === 'c') await failed.then(() => new Promise(setImmediate));
        return `new/${originalName}`;
      };
      const work = async (storage, files) => {
        const error = await storage.transaction((tx) => saveEach(tx, files)).catch(String);
        return [error, ...(await store.saved()), String(await files[2].buffer())].join();
      };
      const { url, store, expectContents } = await start(work, { naming, memoryThreshold });
      expect((await post(url, three)).text).toBe('Error: The database is down.,old,c');
      await expectContents(['old']);
    },
  );

  it('leaves a plain save to the rollback rule', async () => {
    const { url, expectContents } = await start(async (storage, [a, b, c]) => {
      await storage.transaction((tx) => tx.save(a));
      await storage.transaction((tx) => Promise.all([b.save(), tx.save(c)]).then(fail));
    });
    expect((await post(url, three)).status).toBe(500);
    await expectContents(rollback ? ['a', 'old'] : ['a', 'b', 'old']);
  });

  it('does not undo what an earlier transaction has made final', async () => {
    const { url, expectContents } = await start(async (storage, [a]) => {
      await storage.transaction((tx) => tx.save(a));
      await storage.transaction((tx) => tx.save(a).then(fail));
    });
    expect((await post(url, three)).status).toBe(500);
    await expectContents(['a', 'old']);
  });
}

/** As an app does after a deadlock in its database. */
const editTwice = (storage, files, req) =>
  edit(storage, files, { headers: { 'x-fail': 'inside' } }).catch(() => edit(storage, files, req));
