import { Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import { UploadEngine } from '../../lib/core/engine.js';
import { StorageService } from '../../lib/index.js';
import { createFileItem } from '../../lib/testing/index.js';
import { startApp } from '../support/app.js';
import { fail, postJson, stageAll, WIRES } from '../support/board.js';
import { bytesOf, eventually, KiB, MiB, sha } from '../support/files.js';
import { file, form, post } from '../support/http.js';
import { TAKES_TICKETS } from './tickets.js';
import { contentsOf } from './transactions.js';

/**
 * What must hold between a default store and one named `public`, of any two kinds. Each opener gives
 * a new store with `saved`, `tempBytes`, and `place`, which is its entry in the `stores` option.
 */
export function storesSuite(openMain, openPublic) {
  async function start(options = {}, handler?) {
    const [main, other] = await Promise.all([openMain(), openPublic()]);
    const stores = { public: { ...other.place, publicUrl: 'https://cdn.example.com/' } };
    const app = await startApp({ ...main.place, stores, tus: true, ...options }, { handler });
    const storage = app.nest.get(StorageService);
    const contents = () => Promise.all([main, other].map(contentsOf));
    return {
      app,
      storage,
      pub: storage.in('public'),
      contents,
      /** A request removes its temporary files after its reply. */
      expectContents: (...expected) =>
        eventually(async () => expect(await contents()).toEqual(expected)),
    };
  }
  const toPublic = { store: 'public' };

  it('saves from every wire into the named store, and reads the file back from there', async () => {
    const { app, pub, expectContents } = await start({}, async ([item]) => ({
      ...(await item.save({ store: 'public', dir: '사진' })),
      sha: await item.hash(),
    }));
    const names = Object.keys(WIRES).map((_, index) => `${index} #.bin`);
    for (const [index, send] of Object.values(WIRES).entries()) {
      const bytes = bytesOf(300 * KiB, index);
      expect(JSON.parse((await send(app.url, names[index], bytes)).text)).toMatchObject({
        key: `사진/${names[index]}`,
        store: 'public',
        url: `https://cdn.example.com/%EC%82%AC%EC%A7%84/${index}%20%23.bin`,
        size: bytes.length,
        sha: sha(bytes),
      });
      expect(sha(await buffer(pub.read(`사진/${names[index]}`)))).toBe(sha(bytes));
    }
    await expectContents(
      [],
      names.map((name) => `사진/${name}`),
    );
  });

  it('gives racing files, in memory or not, empty or large, each its own name', async () => {
    const { app, pub, expectContents } = await start({ memoryThreshold: 3 }, (files) =>
      Promise.all(files.map(async (item) => (await item.save(toPublic)).key)),
    );
    const files = [0, 1, 2, 3, 4, 5, 6 * MiB].map((size) => bytesOf(size, size));
    const reply = await post(app.url, form(files.map((bytes) => file('f', 'a', bytes))));
    const keys = JSON.parse(reply.text);
    const read = await Promise.all(keys.map((key) => buffer(pub.read(key))));
    expect(read.map(sha)).toEqual(files.map(sha));
    await expectContents([], keys.toSorted());
  });

  it("keeps a ticket's file out of the named store until a transaction returns", async () => {
    const { app, storage, pub, expectContents, contents } = await start(
      TAKES_TICKETS,
      (files, body) =>
        'fails' in body
          ? storage.transaction(async (tx) => {
              const { key } = await tx.in('public').save(files[0], 'made/');
              return body.fails ? fail() : key;
            })
          : stageAll(files),
    );
    const attachments = [(await post(app.url, form(file('attachments', 'a', 'data')))).text];
    expect((await postJson(app.url, { attachments, fails: true })).status).toBe(500);
    expect((await contents())[1]).toEqual([]);
    expect((await postJson(app.url, { attachments, fails: false })).text).toBe('made/a');
    await expectContents([], ['made/a']);
    expect(await text(pub.read('made/a'))).toBe('data');
    expect((await postJson(app.url, { attachments, fails: false })).status).toBe(400);
  });

  it('undoes a save under rollback', async () => {
    const { app, expectContents } = await start({ rollback: true }, ([item]) =>
      item.save(toPublic).then(fail),
    );
    expect((await WIRES.form(app.url, 'a', 'data')).status).toBe(500);
    await expectContents([], []);
  });

  it('writes, copies and moves, within a store and both ways between two', async () => {
    const { storage, pub, contents } = await start();
    await pub.write('a', Readable.from(['da', 'ta']));
    await storage.write('empty', '');
    const results = [
      await pub.copy('a', 'a'),
      await pub.copy('a', 'in/b', { store: null }),
      await storage.copy('in/b', 'a', toPublic),
      await pub.move('a (1)', 'c'),
      await pub.move('a (2)', 'd', { store: undefined }),
      await storage.move('empty', 'c', { ...toPublic, overwrite: true }),
    ];
    expect(results.map(({ store, key, size }) => [store, key, size])).toEqual([
      ['public', 'a (1)', 4],
      [undefined, 'in/b', 4],
      ['public', 'a (2)', 4],
      ['public', 'c', 4],
      [undefined, 'd', 4],
      ['public', 'c', 0],
    ]);
    expect(Object.keys(results[1]).sort()).toEqual(['key', 'name', 'savedPath', 'size']);
    expect([await contents(), await text(storage.read('d')), await text(pub.read('c'))]).toEqual([
      [
        ['d', 'in/b'],
        ['a', 'c'],
      ],
      'data',
      '',
    ]);
  });

  it('changes nothing by a move onto its own key, or of a file that is missing', async () => {
    const { storage, pub, contents } = await start();
    await pub.write('in/a_b', 'data');
    const before = await pub.stat('in/a_b');
    for (const to of ['in/a_b', './in//a_b', 'in/a:b']) {
      for (const overwrite of [false, true])
        expect((await pub.move('in/a_b', to, { overwrite })).key).toBe('in/a_b');
    }
    await pub.transaction(async (tx) => (tx.remove('in/a_b'), tx.move('in/a_b', 'in/a_b')));
    for (const from of ['missing', 'in', '../in/a_b']) {
      await expect(pub.move(from, 'b')).rejects.toMatchObject({ code: 'FILE_NOT_FOUND' });
      await expect(storage.copy(from, 'b')).rejects.toMatchObject({ code: 'FILE_NOT_FOUND' });
    }
    for (const to of ['../b', '.tmp/b', 'b/', 's3://bucket/b'])
      await expect(pub.move('in/a_b', to)).rejects.toMatchObject({ code: 'TARGET_INVALID' });
    expect([await contents(), await pub.stat('in/a_b')]).toEqual([[[], ['in/a_b']], before]);
  });

  it.each([
    ['returns', () => {}, ['copy', 'stays'], ['moved', 'saved', 'written']],
    ['throws', fail, ['leaves', 'stays'], ['old']],
  ])('spans both stores with a transaction that %s', async (_, end, inMain, inPublic) => {
    const { storage, pub, contents } = await start();
    await Promise.all([storage.write('leaves', 'L'), storage.write('stays', 'S')]);
    await pub.write('old', 'O');
    const ending = storage.transaction(async (tx) => {
      tx.in('public').remove('old');
      tx.in('public').remove('stays');
      await tx.save(createFileItem({ name: 'saved', storage }), toPublic);
      await tx.in('public').write('written', 'W');
      await tx.in('public').copy('old', 'copy', { store: null });
      await tx.move('leaves', 'moved', toPublic);
      expect([await text(storage.read('leaves')), await text(pub.read('moved'))]).toEqual([
        'L',
        'L',
      ]);
      end();
    });
    await (end === fail ? expect(ending).rejects.toThrow('database') : ending);
    expect(await contents()).toEqual([inMain, inPublic]);
  });

  it('spares a file that has replaced the source of a move before the commit', async () => {
    const { storage, pub } = await start();
    await storage.write('a', 'first');
    await storage.transaction(async (tx) => {
      await tx.move('a', 'a', toPublic);
      await storage.write('a', 'second', { overwrite: true });
    });
    expect([await text(storage.read('a')), await text(pub.read('a'))]).toEqual(['second', 'first']);
  });

  it('finds no file to move if the source is removed at the last moment', async () => {
    const { app, storage, contents } = await start();
    const { stores } = app.nest.get(UploadEngine).services;
    const target = stores.get('public').storage;
    const copyIn = target.copyIn.bind(target);
    target.copyIn = async (...args) => (await storage.remove('a'), copyIn(...args));
    await storage.write('a', 'data');
    const moving = storage.transaction((tx) => tx.move('a', 'in/b', toPublic).then(fail));
    // A file on disk that is open can still be streamed, and the move is then undone.
    await expect(moving).rejects.toThrow(/File not found: a|database/);
    expect(await contents()).toEqual([[], []]);
  });

  it('removes a folder of one store, and neither a root nor temporary files', async () => {
    const { app, storage, pub, contents } = await start();
    const keys = ['t/1/a', 't/1/deep/b', 't/10/a', 't/1.txt'];
    await Promise.all([...keys.map((key) => pub.write(key, 'x')), storage.write('t/1/a', 'x')]);
    for (const files of [storage, pub]) {
      for (const dir of ['', '.', '/', './/', 't/..', '..', undefined, '.tmp', './.tmp/'])
        await expect(files.removeFolder(dir)).rejects.toMatchObject({ code: 'TARGET_INVALID' });
    }
    const counts = [];
    for (const dir of ['t/1/', 't/1', 't/1.txt']) counts.push(await pub.removeFolder(dir));
    expect([counts, await contents()]).toEqual([
      [2, 0, 0],
      [['t/1/a'], ['t/1.txt', 't/10/a']],
    ]);
    const { stores } = app.nest.get(UploadEngine).services;
    expect(await stores.get('public').storage.tree().stat('t/1')).toBeUndefined();
  });
}
