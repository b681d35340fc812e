import { saveAll } from '../support/app.js';
import { fail, stageAll, WIRES } from '../support/board.js';
import { bytesOf, eventually, latch, sha } from '../support/files.js';
import { file, form, post } from '../support/http.js';
import { Tus } from '../support/tus.js';
import { Exts, SENDERS } from '../support/x5.js';

const bytes = bytesOf(3000);
const three = form(['a', 'b', 'c'].map((name) => file('upload', name, name)));

/** What `rollback` must do on any storage. `openStore` gives a store as `diskStore` does. */
export function rollbackSuite(openStore, startFront) {
  async function start(handler, options = {}, store?) {
    store ??= await openStore();
    const app = await startFront(
      { ...store.options(), rollback: true, tus: true, ...options },
      { handler },
    );
    return { store, app };
  }

  const contentsOf = async (store) => [...(await store.saved()), ...(await store.tempBytes())];

  describe.each(Object.entries(WIRES))('by %s', (_, send) => {
    it('keeps the saves of a request that succeeds, and nothing else', async () => {
      const { store, app } = await start(
        async ([item]) => (await item.save(), sha(await item.buffer())),
      );
      expect(await send(app.url, 'a.bin', bytes)).toMatchObject({ status: 200, text: sha(bytes) });
      expect(await contentsOf(store)).toEqual(['a.bin']);
    });

    it('has undone a save by the time that the error arrives', async () => {
      const { store, app } = await start((files) => saveAll(files).then(fail));
      expect((await send(app.url, 'a.bin', bytes)).status).toBe(500);
      expect(await store.saved()).toEqual([]);
    });

    it('leaves nothing after a 4xx that the handler sets', async () => {
      const { store, app } = await start(async (files, _body, _req, res) => {
        await saveAll(files);
        res.status(422);
        return 'no';
      });
      expect(await send(app.url, 'a.bin', bytes)).toMatchObject({ status: 422, text: 'no' });
      expect(await contentsOf(store)).toEqual([]);
    });

    it('revokes the tickets that the request made', async () => {
      const { store, app } = await start(async (files, _body, _req, res) => {
        res.status(400);
        return stageAll(files);
      });
      expect((await send(app.url, 'a.bin', bytes)).status).toBe(400);
      expect(await contentsOf(store)).toEqual([]);
    });
  });

  it.each([0, 100])(
    'undoes the other saves when one fails, with memoryThreshold %i',
    async (memoryThreshold) => {
      const failed = latch();
      const naming = async ({ originalName }) => {
        if (originalName === 'b') {
          failed.open();
          fail();
        }
        // This one is still under way when the handler fails.
        if (originalName === 'c') await failed.then(() => new Promise(setImmediate));
        return `new/${originalName}`;
      };
      const { store, app } = await start(saveAll, { naming, memoryThreshold });
      expect((await post(app.url, three)).status).toBe(500);
      expect(await contentsOf(store)).toEqual([]);
    },
  );

  it('spares an older file of the same name, and cannot undo an overwrite', async () => {
    const { store, app } = await start(async ([a, b], _body, req) => {
      await Promise.all([a.save(), b.save({ overwrite: true })]);
      return req.headers['x-fail'] ? fail() : 'ok';
    });
    await post(app.url, three);
    expect((await post(app.url, three, { 'x-fail': '1' })).status).toBe(500);
    expect(await contentsOf(store)).toEqual(['a', 'b']);
  });

  it('spares a later file that has taken the name', async () => {
    const [saved, replaced] = [latch(), latch()];
    const { store, app } = await start(
      async (files) => (saved.open(await saveAll(files)), await replaced, fail()),
    );
    const other = await start(([item]) => item.save({ overwrite: true }), {}, store);
    const failing = SENDERS.form(app.url, 'a', 'first');
    await saved;
    await SENDERS.form(other.app.url, 'a', 'the second');
    replaced.open();
    expect([(await failing).status, await contentsOf(store)]).toEqual([500, ['a']]);
  });

  it('takes a resumable file back, so that a retry on another node sends no byte', async () => {
    const { store, app } = await start((files) => saveAll(files).then(fail));
    const other = await start(
      async (files) => (await saveAll(files), sha(await files[0].buffer())),
      {},
      store,
    );
    const exts = new Exts(app.url, 'a.bin', bytes);
    expect((await exts.upload(1000)).status).toBe(500);
    exts.url = other.app.url;
    await exts.prepare();
    expect(exts.offset).toBe(bytes.length);
    expect(await exts.finish(1000)).toMatchObject({ status: 200, text: sha(bytes) });
    await eventually(async () => expect(await contentsOf(store)).toEqual(['a.bin']));
  });

  it('takes a tus upload back, so that a retry sends one byte', async () => {
    const { store, app } = await start((files) => saveAll(files).then(fail));
    const other = await start(
      async (files) => (await saveAll(files), sha(await files[0].buffer())),
      {},
      store,
    );
    const tus = new Tus(app.url, 'a.bin', bytes);
    expect((await tus.upload(1000)).status).toBe(500);
    tus.url = other.app.url;
    await tus.head();
    expect(tus.offset).toBe(bytes.length - 1);
    expect(await tus.finish()).toMatchObject({ status: 200, text: sha(bytes) });
    expect(await contentsOf(store)).toEqual(['a.bin']);
  });

  it('is off unless asked for', async () => {
    const { store, app } = await start((files) => saveAll(files).then(fail), {
      rollback: undefined,
    });
    expect((await post(app.url, three)).status).toBe(500);
    expect(await contentsOf(store)).toEqual(['a', 'b', 'c']);
  });
}
