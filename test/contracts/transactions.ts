import { PassThrough, Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { StorageService } from '../../lib/index.js';
import { createFileItem } from '../../lib/testing/index.js';
import { startApp } from '../support/app.js';
import { fail } from '../support/board.js';
import { bytesOf, eventually, latch, MiB } from '../support/files.js';

export const contentsOf = async (store) => [...(await store.saved()), ...(await store.tempBytes())];

/**
 * What `storage.transaction` must do outside a request, on any storage. `openStore` gives a store
 * as `diskStore` does, with `failRemovals`, which gives the function that ends the failures.
 */
export function transactionSuite(openStore) {
  async function start(files = {}) {
    const store = await openStore();
    const app = await startApp(store.options());
    const storage = app.nest.get(StorageService);
    for (const [key, content] of Object.entries(files)) await storage.write(key, content);
    const contents = () => contentsOf(store);
    return { store, app, storage, contents, read: (key) => text(storage.read(key)) };
  }

  it('gives what its work gives, once the writes and then the removals have happened', async () => {
    const { storage, contents, read } = await start({ old: 'old' });
    const written = await storage.transaction(async (tx) => {
      expect(tx.remove('old')).toBeUndefined();
      const written = [await tx.write('a', 'text'), await tx.write('b/c', Readable.from(['st']))];
      expect([await read('old'), await read('a')]).toEqual(['old', 'text']);
      return written;
    });
    expect(written).toMatchObject([
      { key: 'a', size: 4 },
      { key: 'b/c', size: 2 },
    ]);
    expect([await contents(), await read('b/c')]).toEqual([['a', 'b/c'], 'st']);
  });

  it.each([new Error('down'), 'text', undefined])(
    'changes no file if its work throws %p, and throws that very value',
    async (thrown) => {
      const { storage, contents, read } = await start({ a: 'older', old: 'old' });
      const failing = storage.transaction(async (tx) => {
        tx.remove('old');
        expect((await tx.write('a', 'newer')).key).toBe('a (1)');
        await tx.write('b/c', Readable.from(['stream']));
        throw thrown;
      });
      await expect(failing).rejects.toBe(thrown);
      expect([await contents(), await read('a')]).toEqual([['a', 'old'], 'older']);
    },
  );

  it('takes work that is not async, and waits for the writes that it began', async () => {
    const { storage, contents } = await start();
    expect(await storage.transaction((tx) => (void tx.write('a', 'a'), 7))).toBe(7);
    const failing = storage.transaction((tx) => (void tx.write('b', bytesOf(MiB)), fail()));
    await expect(failing).rejects.toThrow('database');
    expect(await contents()).toEqual(['a']);
  });

  it.each([
    ['a stream that is silent', () => new PassThrough()],
    ['a stream that never ends', () => Readable.from(endless())],
    ['a generator that never ends', endless],
    ['a generator that is stuck', stuck],
    ['a web stream that is silent', () => new ReadableStream()],
  ])('gives up the write of %s when its work throws', async (_, open) => {
    const { storage, contents } = await start();
    const source = open();
    const failing = storage.transaction(async (tx) => {
      await Promise.all([tx.write('a', source), tx.write('b', 'b').then(fail)]);
    });
    await expect(failing).rejects.toThrow('database');
    expect(await contents()).toEqual([]);
    if (source instanceof Readable) expect(source.destroyed).toBe(true);
  });

  it('undoes the other writes when the source of one fails', async () => {
    const { storage, contents } = await start();
    const failing = storage.transaction(async (tx) => {
      await tx.write('a', 'a');
      await tx.write('b', Readable.from(['b']).map(fail));
    });
    await expect(failing).rejects.toThrow('database');
    expect(await contents()).toEqual([]);
  });

  it('goes on after a failed write that its work has caught', async () => {
    const { storage, contents } = await start();
    await storage.transaction(async (tx) => {
      await expect(tx.write('../a', 'a')).rejects.toMatchObject({ code: 'TARGET_INVALID' });
      await tx.write('b', 'b');
    });
    expect(await contents()).toEqual(['b']);
  });

  it('keeps two transactions apart, also one inside the other', async () => {
    const { storage, contents, read } = await start();
    const failing = storage.transaction(async (outer) => {
      await outer.write('a', 'outer');
      await storage.transaction((inner) => inner.write('a', 'inner'));
      fail();
    });
    await expect(failing).rejects.toThrow('database');
    expect([await contents(), await read('a (1)')]).toEqual([['a (1)'], 'inner']);
  });

  it('removes at the end of an inner transaction, whatever the outer one does', async () => {
    const { storage, contents } = await start({ inner: 'x', outer: 'x' });
    const failing = storage.transaction(async (outer) => {
      outer.remove('outer');
      await storage.transaction((inner) => inner.remove('inner'));
      fail();
    });
    await expect(failing).rejects.toThrow('database');
    expect(await contents()).toEqual(['outer']);
  });

  it('does not undo a file that has replaced its own', async () => {
    const { storage, read } = await start();
    const failing = storage.transaction(async (tx) => {
      await tx.write('a', 'ours');
      await storage.write('a', 'of another', { overwrite: true });
      fail();
    });
    await expect(failing).rejects.toThrow('database');
    expect(await read('a')).toBe('of another');
  });

  it('refuses an overwrite with advice', async () => {
    const { storage, read } = await start({ a: 'old' });
    const refusal = { code: 'MISCONFIGURED', message: expect.stringContaining('tx.remove') };
    const file = createFileItem({ name: 'a' });
    await storage.transaction(async (tx) => {
      await expect(tx.write('a', 'new', { overwrite: true })).rejects.toMatchObject(refusal);
      await expect(tx.save(file, { overwrite: true })).rejects.toMatchObject(refusal);
    });
    expect([await read('a'), file.saved]).toEqual(['old', undefined]);
  });

  it.each([
    ['returned', () => {}],
    ['thrown', fail],
  ])('refuses a tx whose work has %s', async (_, end) => {
    const { storage, contents } = await start({ old: 'old' });
    let tx;
    await storage.transaction((given) => ((tx = given), end())).catch(() => {});
    const refusal = { code: 'MISCONFIGURED', message: expect.stringContaining('inside its work') };
    expect(() => tx.remove('old')).toThrow(expect.objectContaining(refusal));
    await expect(tx.write('a', 'a')).rejects.toMatchObject(refusal);
    await expect(tx.save(createFileItem({ name: 'b' }))).rejects.toMatchObject(refusal);
    expect(await contents()).toEqual(['old']);
  });

  it('takes the files of createFileItem, and stores nothing of them', async () => {
    const { storage, contents } = await start();
    const file = createFileItem({ name: 'a.txt', content: 'data' });
    const save = (tx) => tx.save(file, { dir: 'board' });
    await expect(storage.transaction((tx) => save(tx).then(fail))).rejects.toThrow('database');
    expect(file.saved).toBeUndefined();
    expect(await storage.transaction(save)).toMatchObject({ key: 'board/a.txt', size: 4 });
    expect([file.saved.key, await contents()]).toEqual(['board/a.txt', []]);
  });

  describe('a removal', () => {
    const replace = (storage) => storage.write('a', 'new', { overwrite: true });

    it('passes over a key that is missing, repeated, a folder or outside the store', async () => {
      const { storage, app, contents } = await start({ a: 'a', 'dir/b': 'b' });
      const keys = ['a', 'a', 'missing', 'dir', '', '../a', undefined];
      await storage.transaction((tx) => keys.forEach((key) => tx.remove(key)));
      expect([await contents(), app.errors]).toEqual([['dir/b'], []]);
    });

    it('takes a file that the same transaction wrote', async () => {
      const { storage, contents } = await start();
      await storage.transaction(async (tx) => tx.remove((await tx.write('a', 'a')).key));
      expect(await contents()).toEqual([]);
    });

    it.each([
      [
        'saved',
        (tx, storage) => tx.save(createFileItem({ name: 'a', content: 'new', storage }), 'in/'),
      ],
      ['moved there', (tx) => tx.move('draft', 'in/a')],
    ])(
      'spares a file that the same transaction %s, under the key of a lost one',
      async (_, put) => {
        const { storage, read } = await start({ draft: 'new' });
        await storage.transaction(async (tx) => {
          expect((await put(tx, storage)).key).toBe('in/a');
          for (const key of ['in/a', './in//a']) tx.remove(key);
        });
        expect(await read('in/a')).toBe('new');
      },
    );

    it.each([
      ['overwrites it', { a: 'old' }, replace],
      ['has the same bytes', { a: 'new' }, replace],
      [
        'takes its name',
        { a: 'old' },
        (storage) => storage.remove('a').then(() => replace(storage)),
      ],
      ['is the first with that key', {}, (_, tx) => tx.write('a', 'new')],
    ])('spares a later file that %s', async (_, files, save) => {
      const { storage, read } = await start(files);
      await storage.transaction((tx) => (tx.remove('a'), save(storage, tx)));
      expect(await read('a')).toBe('new');
    });

    it('that fails is logged and tried again, and spares a file that came meanwhile', async () => {
      const { store, app, storage, contents, read } = await start({ a: 'old', b: 'old' });
      const recover = store.failRemovals();
      const work = (tx) => (tx.remove('a'), tx.remove('b'), 'done');
      expect(await storage.transaction(work)).toBe('done');
      expect(await store.saved()).toEqual(['a', 'b']);
      expect(String(app.errors)).toMatch(/Removing "b" failed/);
      await replace(storage);
      recover();
      await eventually(async () => expect(await contents()).toEqual(['a']));
      expect(await read('a')).toBe('new');
    });

    it("that fails in an undo is logged, and does not hide the work's error", async () => {
      const { store, app, storage } = await start();
      const recovery = latch();
      const failing = storage.transaction(async (tx) => {
        await tx.write('a', 'a');
        recovery.open(store.failRemovals());
        fail();
      });
      await expect(failing).rejects.toThrow('database');
      expect(String(app.errors)).toMatch(/Undoing a save failed/);
      (await recovery)();
    });
  });
}

async function* endless() {
  for (;;) yield await new Promise((resolve) => setTimeout(resolve, 1, 'more'));
}

async function* stuck() {
  yield 'first';
  await latch();
}
