import { once } from 'node:events';
import fs from 'node:fs';
import { AS_JSON, postJson, refusalOf, WIRES } from '../support/board.js';
import {
  bytesOf,
  eventually,
  filesUnder,
  KiB,
  MiB,
  sha,
  shaOfStream,
  storeAt,
  writeTree,
} from '../support/files.js';
import { askForZip, request, stall, startDownload } from '../support/http.js';
import { plan, startServer } from '../support/platform.js';
import { Tus } from '../support/tus.js';
import { Exts, SENDERS } from '../support/x5.js';
import { zipTexts } from '../support/zip.js';

const bytes = bytesOf(300 * KiB);

/** Fills `site` with two stores in `parent`, and a server on them. */
export async function openSite(site, runtime, parent) {
  site.store = storeAt(`${parent}/store`);
  site.archive = storeAt(`${parent}/archive`);
  const options = {
    uploadDir: site.store.dir,
    stores: { archive: { uploadDir: site.archive.dir } },
  };
  site.startServer = () => startServer(runtime, options);
  site.server = await site.startServer();
}

/**
 * What must hold on Windows, and on a disk that ignores case. The tests share `site.server`, which
 * is slow to start, so each keeps to a folder of its own in `site.store`.
 */
export function serverSuite(site) {
  const call = (name, ...args) => site.server.call(name, ...args);
  const send = (name, content, steps) => SENDERS.form(site.server.url, name, content, plan(steps));
  const download = (key, headers = {}) => request(site.server.downloadUrl(key), { headers });
  const savedIn = (dir) => filesUnder(`${site.store.dir}/${dir}`);
  const stage = async (name) => (await send(name, name, { stage: true })).text;
  const useTicket = (upload, steps) =>
    postJson(site.server.url, { upload }, { ...AS_JSON, ...plan(steps) });
  const expectNoTempBytes = () => eventually(() => expect(site.store.tempBytes()).toEqual([]));

  async function zipOf(...keys) {
    const link = await askForZip(site.server.zipUrl, keys);
    return link.status === 200 ? request(link.text) : link;
  }

  describe('uploads', () => {
    it.each(Object.entries(WIRES))('saves a file sent by %s', async (dir, sendBy) => {
      const reply = await sendBy(site.server.url, '보고서 1.bin', bytes, plan({ target: { dir } }));
      expect(reply.status).toBeLessThan(300);
      expect(savedIn(dir)).toEqual(['보고서 1.bin']);
      expect(sha(site.store.read(`${dir}/보고서 1.bin`))).toBe(sha(bytes));
      await expectNoTempBytes();
    });

    it('gives each of several racing files a name of its own, whatever their case', async () => {
      const names = ['a.txt', 'A.TXT', 'a.txt', 'A.txt', 'a.TXT'];
      const replies = await Promise.all(
        names.map((name, index) => send(name, `${index}`, { target: { dir: 'race' } })),
      );
      const keys = replies.map(({ text }) => text);
      expect(await call('list', 'race')).toEqual(keys.toSorted());
      expect(keys.map((key) => String(site.store.read(key)))).toEqual(['0', '1', '2', '3', '4']);
    });

    it.each([
      ['con.txt', '_con.txt'],
      ['a:b?.txt', 'a_b_.txt'],
      ['dot.', 'dot'],
    ])('saves %s as %s', async (sent, saved) => {
      expect((await send(sent, 'x', { target: { dir: 'names' } })).text).toBe(`names/${saved}`);
      expect((await download(`names/${saved}`)).text).toBe('x');
    });

    it('resumes EXTS and tus after a kill in the middle of a block', async () => {
      const headers = plan({ target: { dir: 'killed' } });
      const exts = new Exts(site.server.url, 'exts.bin', bytes, { headers });
      const metadata = { field: 'upload' };
      const tus = new Tus(site.server.url, 'tus.bin', bytes, { headers, metadata });
      await exts.prepare();
      await exts.block(100 * KiB);
      await tus.create();
      await tus.patch(100 * KiB);
      stall(exts.url, exts.blockBody(0, { bytes: bytesOf(150 * KiB, 'junk') }), 90 * KiB, headers);
      await eventually(() => site.store.tempSize() > 200 * KiB);

      await site.server.kill();
      site.server = await site.startServer();
      exts.url = tus.url = site.server.url;
      await Promise.all([exts.prepare(), tus.head()]);
      expect([exts.offset, tus.offset]).toEqual([100 * KiB, 100 * KiB]);
      await Promise.all([exts.finish(70 * KiB), tus.finish()]);
      expect(savedIn('killed')).toEqual(['exts.bin', 'tus.bin']);
      for (const name of savedIn('killed'))
        expect(sha(site.store.read(`killed/${name}`))).toBe(sha(bytes));
      await expectNoTempBytes();
    }, 120_000);
  });

  describe('tickets and transactions', () => {
    it('takes a ticket once, and keeps it through a transaction that fails', async () => {
      const ticket = await stage('a.txt');
      const target = { dir: 'tickets' };
      expect((await useTicket(ticket, { target, transaction: { fails: true } })).status).toBe(500);
      expect(savedIn('tickets')).toEqual([]);
      expect((await useTicket(ticket, { target, transaction: {} })).text).toBe('tickets/a.txt');
      expect(refusalOf(await useTicket(ticket, { target })).code).toBe('TICKET_UNKNOWN');
      expect(savedIn('tickets')).toEqual(['a.txt']);
      await expectNoTempBytes();
    });

    it('removes the old file only when the transaction commits', async () => {
      const [target, remove] = [{ dir: 'replaced' }, 'replaced/old.txt'];
      await call('write', remove, 'old');
      await send('new.txt', 'new', { target, transaction: { remove, fails: true } });
      expect(savedIn('replaced')).toEqual(['old.txt']);
      await send('new.txt', 'new', { target, transaction: { remove } });
      expect(savedIn('replaced')).toEqual(['new.txt']);
    });

    it('never removes the upload that it saved, though the old key has another case', async () => {
      const transaction = { remove: 'repaired/PHOTO.png' };
      await send('photo.png', 'new', { target: { dir: 'repaired' }, transaction });
      expect(savedIn('repaired')).toEqual(['photo.png']);
    });
  });

  describe('downloads', () => {
    beforeAll(() =>
      writeTree(site.store.dir, { 'shelf/한글.txt': '0123456789', 'shelf/in/b.txt': 'b' }),
    );

    it('sends a file, a range of it, and 304 for its ETag', async () => {
      const whole = await download('shelf/한글.txt');
      expect(whole).toMatchObject({ status: 200, text: '0123456789' });
      const range = await download('shelf/한글.txt', { range: 'bytes=2-4' });
      expect(range).toMatchObject({ status: 206, text: '234' });
      const again = await download('shelf/한글.txt', { 'if-none-match': whole.headers.etag });
      expect(again.status).toBe(304);
    });

    it('serves a link, and removes the file after a removeAfter link', async () => {
      await call('write', 'linked/a.txt', 'linked');
      const link = await call('createLink', 'linked/a.txt', { removeAfter: true });
      expect((await request(site.server.origin + link)).text).toBe('linked');
      await eventually(() => expect(savedIn('linked')).toEqual([]));
    });

    it('zips a folder', async () => {
      expect(zipTexts((await zipOf('shelf')).bytes)).toEqual({
        'shelf/한글.txt': '0123456789',
        'shelf/in/b.txt': 'b',
      });
    });
  });

  describe('a file that is being downloaded', () => {
    // More than the sockets can buffer, so that the server keeps the file open.
    const large = bytesOf(24 * MiB);

    async function holdOpen(dir) {
      writeTree(site.store.dir, { [`${dir}/a.bin`]: large, [`${dir}/b.txt`]: 'b' });
      const reader = await startDownload(site.server.downloadUrl(`${dir}/a.bin`));
      await once(reader, 'readable');
      return async (...left) => {
        expect(await shaOfStream(reader)).toBe(sha(large));
        await eventually(() => expect(savedIn(dir)).toEqual(left));
        await expectNoTempBytes();
      };
    }

    it('can be overwritten, and its reader gets the old one whole', async () => {
      const finishReading = await holdOpen('overwritten');
      const reply = await send('a.bin', 'new', { target: { dir: 'overwritten', overwrite: true } });
      expect(reply).toMatchObject({ status: 200, text: 'overwritten/a.bin' });
      expect((await download('overwritten/a.bin')).text).toBe('new');
      expect(await call('list', 'overwritten')).toEqual(['overwritten/a.bin', 'overwritten/b.txt']);
      await finishReading('a.bin', 'b.txt');
    });

    it('can be removed, and is then neither served nor listed', async () => {
      const finishReading = await holdOpen('removed');
      expect(await call('remove', 'removed/a.bin')).toBe(true);
      expect((await download('removed/a.bin')).status).toBe(404);
      expect(await call('list', 'removed')).toEqual(['removed/b.txt']);
      await finishReading('b.txt');
    });
  });

  describe('a second store', () => {
    const inArchive = (dir) => filesUnder(`${site.archive.dir}/${dir}`);

    it('takes a save, and gives it up again with its transaction', async () => {
      const target = { store: 'archive', dir: 'saves' };
      await send('a.txt', 'undone', { target, transaction: { fails: true } });
      expect(inArchive('saves')).toEqual([]);
      const exts = await SENDERS.EXTS(site.server.url, 'a.txt', 'kept', plan({ target }));
      expect([exts.text, await call('read', exts.text, 'archive')]).toEqual([
        'saves/a.txt',
        'kept',
      ]);
      expect([savedIn('saves'), site.archive.tempBytes()]).toEqual([[], []]);
      await expectNoTempBytes();
    });

    it('takes a copy and a move, under the keys that a listing gives', async () => {
      await call('write', 'moves/a.txt', 'data');
      const copy = await call('copy', 'moves/a.txt', 'Moves/b.txt', { store: 'archive' });
      const moved = await call('move', 'moves/a.txt', 'moves/b.txt', { store: 'archive' });
      expect([copy.key, moved.key]).toEqual(['Moves/b.txt', 'Moves/b (1).txt']);
      expect([savedIn('moves'), inArchive('Moves')]).toEqual([[], ['b (1).txt', 'b.txt']]);
      expect(await call('read', moved.key, 'archive')).toBe('data');
    });
  });

  it('removes a folder whatever its case, and not its neighbour', async () => {
    writeTree(site.store.dir, { 'Tenants/1/a': '', 'Tenants/1/in/b': '', 'Tenants/10/c': '' });
    expect(await call('removeFolder', 'tenants/1')).toBe(2);
    expect(fs.readdirSync(`${site.store.dir}/Tenants`)).toEqual(['10']);
  });

  describe('letter case', () => {
    it.each([{}, { overwrite: true }])(
      'loses no file that is moved onto itself (%j)',
      async (options) => {
        const dir = options.overwrite ? 'forced' : 'recased';
        await call('write', `${dir}/a.txt`, 'data');
        const { key } = await call('move', `${dir}/a.txt`, `${dir}/A.TXT`, options);
        expect([await call('list', dir), await call('read', key)]).toEqual([[key], 'data']);
      },
    );

    it('gives the key that a listing gives, so that a file in use is no orphan', async () => {
      const keys = [
        (await send('a.txt', 'a', { target: { dir: 'Photos' } })).text,
        (await send('b.txt', 'b', { target: { dir: 'photos' } })).text,
        (await call('write', 'PHOTOS/c.txt', 'c')).key,
      ];
      expect(keys).toEqual(['Photos/a.txt', 'Photos/b.txt', 'Photos/c.txt']);
      for (const dir of ['Photos', 'photos']) {
        expect(await call('list', dir)).toEqual(keys);
        await eventually(async () => expect(await call('orphans', dir, [])).toEqual(keys));
        expect(await call('orphans', dir, keys)).toEqual([]);
      }
    });

    it('gives the key that a listing gives after an overwrite in another case', async () => {
      await call('write', 'cased/Name.txt', 'old');
      const { key } = await call('write', 'cased/nAME.txt', 'new', { overwrite: true });
      expect(await call('list', 'cased')).toEqual([key]);
      expect(await call('read', key)).toBe('new');
    });
  });

  it.each(Object.entries<any>({ '.TMP': () => '.TMP', ...site.otherNamesOfTempDir }))(
    'keeps tempDir out of reach as %s',
    async (_, nameOfTempDir) => {
      const ticket = await stage('secret.txt');
      const dir = nameOfTempDir();
      const key = `${dir}/${site.store.tempBytes()[0]}`;
      expect((await download(key)).status).toBe(404);
      expect((await zipOf(dir)).status).toBe(404);
      expect((await zipOf(key)).status).toBe(404);
      expect(await call('stat', key)).toBeUndefined();
      expect(await call('list', dir)).toEqual([]);
      expect(await call('remove', key)).toBe(false);
      const refused = { code: 'TARGET_INVALID' };
      await expect(call('write', `${dir}/a.txt`, 'a')).rejects.toMatchObject(refused);
      await expect(call('removeFolder', dir)).rejects.toMatchObject(refused);
      await expect(call('copy', key, 'leak')).rejects.toMatchObject({ code: 'FILE_NOT_FOUND' });
      expect((await useTicket(ticket, { target: { dir: 'secrets' } })).status).toBe(200);
    },
  );

  it('has written no name that Windows or a share would change', () => {
    const names = fs.readdirSync(`${site.store.dir}/.tmp`, { recursive: true, encoding: 'utf8' });
    expect(names).toContainEqual(expect.stringMatching(/^dext-state\/secret\/\w+\/head/));
    expect(names.filter((name) => /[. ]$|[<>:"|?*\\]/.test(name))).toEqual([]);
  });
}
