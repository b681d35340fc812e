import { buffer } from 'node:stream/consumers';
import { Readable } from 'node:stream';
import { randomId } from '../../lib/common/ids.js';
import { bytesOf, KiB, latch, MiB, sha } from '../support/files.js';
import { has } from '../support/capabilities.js';

async function* sourceOf(bytes, end?: () => Promise<any>) {
  for (let start = 0; start < bytes.length; start += 700 * KiB) {
    const batch = bytes.subarray(start, start + 700 * KiB);
    yield [batch.subarray(0, 100), batch.subarray(100)];
  }
  await end?.();
}

const failure = () => Promise.reject(new Error('source failed'));
const collect = (iterable) => Readable.from(iterable).toArray();

const TOPICS = ['saves', 'names', 'adoption', 'listings', 'parts', 'takeovers', 'clean-up'];

/**
 * `create` gives an empty storage, and `tempBytes`, which lists its temporary data. A storage that
 * differs little from another needs only the `topics` in which it does.
 */
export function storageContract(create, topics = TOPICS) {
  const about = (topic, tests) => topics.includes(topic) && describe(topic, tests);
  let storage, tempBytes;
  beforeEach(async () => ({ storage, tempBytes } = await create()));

  const writeTemp = (bytes, id = randomId()) =>
    storage.writeTemp(id, 1, sourceOf(bytes), bytes.length);
  const save = async (bytes, destination) =>
    storage.publish(await writeTemp(Buffer.from(bytes)), bytes.length, {
      dir: '',
      folders: [],
      overwrite: false,
      ...destination,
    });
  const hashAt = async (location) => sha(await buffer(storage.read(location)));

  async function append(upload, bytes) {
    const next = {
      ...upload,
      offset: upload.offset + bytes.length,
      layout: await storage.partials.append(upload, sourceOf(bytes)),
    };
    if (upload.layout) await storage.partials.prune(next, upload.layout);
    return JSON.parse(JSON.stringify(next));
  }
  const newUpload = (size) => ({ id: randomId(), size, offset: 0, epoch: 0 });

  const at = (name, more = {}) => ({ dir: '', folders: [], name, overwrite: false, ...more });
  const SOURCES = [
    ['a temporary file', writeTemp],
    ['bytes in memory', async (bytes) => bytes],
  ] as any[];

  about('saves', () => {
    it.each([0, 1, 5 * MiB, 11 * MiB])(
      'stores, publishes and reads back %i bytes',
      async (size) => {
        const bytes = bytesOf(size);
        const name = has('posixNames') ? '#1 50%?.bin' : '#1 50%.bin';
        const saved = await save(bytes, { dir: '가 나', folders: ['a+b'], name });
        expect(saved).toMatchObject({ key: `가 나/a+b/${name}`, name });
        expect([await hashAt(saved.savedPath), await tempBytes()]).toEqual([sha(bytes), []]);
        expect(await storage.tree().stat(saved.key)).toMatchObject({
          key: saved.key,
          size,
          isFolder: false,
        });
      },
    );
  });

  about('names', () => {
    it('gives each of many racing files its own name, and overwrites only when told', async () => {
      const saved = await Promise.all(
        Array.from({ length: 30 }, (_, id) => save(`${id}`, { name: 'a.txt' })),
      );
      expect(await Promise.all(saved.map(({ savedPath }) => hashAt(savedPath)))).toEqual(
        saved.map((_, id) => sha(`${id}`)),
      );
      const replaced = await save('new', { name: 'a.txt', overwrite: true });
      expect([replaced.key, await hashAt(replaced.savedPath), await tempBytes()]).toEqual([
        'a.txt',
        sha('new'),
        [],
      ]);
    });

    it.each([0, 10])('publishes %i bytes from memory, each under its own name', async (size) => {
      const files = ['a', 'b', 'c'].map((seed) => bytesOf(size, seed));
      const saved = await Promise.all(files.map((bytes) => storage.publish(bytes, size, at('a'))));
      expect(saved.map(({ key }) => key).sort()).toEqual(['a', 'a (1)', 'a (2)']);
      expect(await Promise.all(saved.map(({ savedPath }) => hashAt(savedPath)))).toEqual(
        files.map((bytes) => sha(bytes)),
      );
      expect([saved[0].undo, await tempBytes()]).toEqual([undefined, []]);
    });

    it.each(SOURCES)('undoes the save of %s, which can then be saved again', async (_, hold) => {
      const source = await hold(Buffer.from('data'));
      const destination = at('a', { dir: 'made', folders: ['too'], isUndoable: true });
      await (await storage.publish(source, 4, destination)).undo();
      expect(await collect(storage.tree().walk(''))).toEqual([]);
      const again = await storage.publish(source, 4, destination);
      if (typeof source === 'string') await storage.removeTemp(source);
      expect([again.key, await hashAt(again.savedPath), await tempBytes()]).toEqual([
        'made/too/a',
        sha('data'),
        [],
      ]);
    });

    it.each(SOURCES)('undoes no later file in the place of %s', async (_, hold) => {
      const source = await hold(Buffer.from('mine'));
      const first = await storage.publish(source, 4, at('a', { isUndoable: true }));
      const temp = await writeTemp(Buffer.from('next'));
      const later = await storage.publish(temp, 4, at('a', { isUndoable: true, overwrite: true }));
      await first.undo();
      expect([later.undo, await hashAt(later.savedPath), await hashAt(temp)]).toEqual([
        undefined,
        sha('next'),
        sha('next'),
      ]);
    });
  });

  about('adoption', () => {
    it.each(SOURCES)('adopts %s as a complete upload', async (_, hold) => {
      for (const bytes of [bytesOf(0), bytesOf(2 * MiB)]) {
        const source = await hold(bytes);
        const upload: any = { ...newUpload(bytes.length), offset: bytes.length };
        upload.layout = JSON.parse(JSON.stringify(await storage.partials.adopt(upload, source)));
        if (typeof source === 'string') {
          expect(await hashAt(source)).toBe(sha(bytes));
          await storage.removeTemp(source);
        }
        const before = await tempBytes();
        expect(await storage.partials.holds(upload)).toBe(true);
        const { location } = await storage.partials.assemble(upload);
        expect([await hashAt(location), await tempBytes()]).toEqual([sha(bytes), before]);
        await storage.partials.remove(upload);
        expect(await tempBytes()).toEqual([]);
      }
    });
  });

  about('listings', () => {
    it('tells a folder from a file and from nothing', async () => {
      await save('x', { dir: 'top/photos', name: 'a' });
      const places = [
        at('photos', { dir: 'top' }),
        at('a', { dir: 'top/photos' }),
        at('photo', { dir: 'top' }),
        at('b', { dir: 'top/photos/a' }),
      ];
      const answers = await Promise.all(places.map((place) => storage.isFolder(place)));
      expect(answers).toEqual([true, false, false, false]);
    });

    it('serves a tree that hides temporary data and what is outside it', async () => {
      await save('0123456789', { dir: 'top/sub', name: 'a' });
      await save('x', { dir: 'topmost', name: 'b' });
      expect((await save('x', { folders: ['.tmp'], name: 'c' })).key).toBe('_.tmp/c');
      await expect(save('x', { dir: '.tmp', name: 'd' })).rejects.toMatchObject({
        code: 'TARGET_INVALID',
      });
      const [tree, [temp]] = [storage.tree(), await tempBytes()];
      const keysUnder = async (from, key) =>
        (await collect(from.walk(key))).map((entry) => entry.key).sort();

      expect(await keysUnder(tree, '')).toEqual(['_.tmp/c', 'top/sub/a', 'topmost/b']);
      expect([
        await keysUnder(tree, 'top'),
        await keysUnder(storage.tree('top'), ''),
        await keysUnder(tree, '.tmp'),
      ]).toEqual([['top/sub/a'], ['sub/a'], []]);
      expect(await tree.stat('top')).toMatchObject({ isFolder: true });
      for (const key of [
        'to',
        '.tmp',
        `.tmp/${temp}`,
        'top/../topmost/b',
        '/topmost/b',
        'x'.repeat(2000),
      ]) {
        expect([await tree.stat(key), await tree.open(key), await tree.remove(key)]).toEqual([
          undefined,
          undefined,
          false,
        ]);
      }
      const file = await tree.open('top/sub/a');
      expect([String(await buffer(file.read({ start: 2, end: 4 }))), file.etag]).toEqual([
        '234',
        expect.stringMatching(/^".+"$/),
      ]);
      await file.close();
      expect([
        await tree.remove('top'),
        await tree.remove('top/sub/a'),
        await tree.stat('top/sub/a'),
      ]).toEqual([false, true, undefined]);
    });
  });

  about('parts', () => {
    it.each([
      ['no blocks', []],
      ['one small block', [10]],
      ['empty blocks among others', [0, 5 * MiB, 0, 1, 0]],
      ['tiny blocks', [1, 2, 3, 300 * KiB, 4]],
      ['blocks that fit parts', [10 * MiB, 10 * MiB, 5 * MiB]],
      ['blocks of changing size', [MiB, 3 * MiB + 1, MiB - 1, 7, 12 * MiB, 99]],
    ])('assembles %s', async (_, lengths) => {
      const bytes = bytesOf(lengths.reduce((sum, length) => sum + length, 0));
      let upload: any = newUpload(bytes.length);
      for (const length of lengths)
        upload = await append(upload, bytes.subarray(upload.offset, upload.offset + length));
      await storage.partials.assemble(upload);
      // Again, as after a crash before the new layout was recorded.
      expect(await storage.partials.holds(upload)).toBe(true);
      const { location, layout } = await storage.partials.assemble({ ...upload, epoch: 1 });
      const whole = { ...upload, layout, epoch: 1 };
      await storage.partials.prune(whole, upload.layout ?? layout);
      expect([await hashAt(location), (await storage.partials.assemble(whole)).location]).toEqual([
        sha(bytes),
        location,
      ]);
      await storage.partials.remove(whole);
      expect([await storage.partials.holds(whole), await tempBytes()]).toEqual([false, []]);
    });

    it.each([Infinity, 60_000 * MiB])(
      'takes blocks while the length is at most %d',
      async (most) => {
        const bytes = bytesOf(22 * MiB);
        const start = await append(newUpload(most), bytes.subarray(0, 21 * MiB));
        const upload = { ...(await append(start, bytes.subarray(21 * MiB))), size: bytes.length };
        expect(await hashAt((await storage.partials.assemble(upload)).location)).toBe(sha(bytes));
      },
    );
  });

  about('takeovers', () => {
    it.each([
      ['fails', failure],
      ['ends well', undefined],
    ])('lets a writer of an earlier epoch change nothing when it wakes and %s', async (_, end) => {
      const bytes = bytesOf(33 * MiB);
      const start = await append(newUpload(bytes.length), bytes.subarray(0, 21 * MiB));
      const [isStalled, wake] = [latch(), latch()];
      async function* stale() {
        yield* sourceOf(bytesOf(MiB, 'junk'));
        isStalled.open();
        await wake;
        yield* sourceOf(bytesOf(11 * MiB, 'junk'), end);
      }
      const stalled = storage.partials.append(start, stale()).catch(() => {});
      await isStalled;
      const middle = await append({ ...start, epoch: 1 }, bytes.subarray(21 * MiB, 31 * MiB));
      const complete = await append(middle, bytes.subarray(31 * MiB));
      wake.open();
      await stalled;
      expect(await hashAt((await storage.partials.assemble(complete)).location)).toBe(sha(bytes));
      await storage.partials.remove(complete);
      expect(await tempBytes()).toEqual([]);
    });
  });

  about('clean-up', () => {
    it('keeps nothing of a source that fails, or of a removed file', async () => {
      await expect(
        storage.writeTemp(randomId(), 1, sourceOf(bytesOf(11 * MiB), failure), 12 * MiB),
      ).rejects.toThrow('source failed');
      const location = await writeTemp(bytesOf(10));
      await storage.removeTemp(location);
      await storage.removeTemp(location);
      expect(await tempBytes()).toEqual([]);
    });

    it('takes a failed block back, and goes on from before it', async () => {
      const bytes = bytesOf(22 * MiB);
      const start = await append(newUpload(bytes.length), bytes.subarray(0, 21 * MiB));
      const before = await tempBytes();
      await expect(
        storage.partials.append(start, sourceOf(bytesOf(MiB, 'junk'), failure)),
      ).rejects.toThrow('source failed');
      expect(await tempBytes()).toEqual(before);
      const { location } = await storage.partials.assemble(
        await append(start, bytes.subarray(21 * MiB)),
      );
      expect(await hashAt(location)).toBe(sha(bytes));
    });

    it('sweeps only old temporary data that is not in use', async () => {
      const { savedPath } = await save('x', { name: 'saved' });
      const [inUse, abandoned] = [randomId(), newUpload(30 * MiB)];
      await writeTemp(bytesOf(1), inUse);
      await append(await append(abandoned, bytesOf(21 * MiB)), bytesOf(1));
      const before = await tempBytes();
      await storage.sweep(Date.now() - 60_000, async () => false);
      expect(await tempBytes()).toEqual(before);
      await storage.sweep(Date.now() + 60_000, async (id) => id === inUse);
      expect([await tempBytes(), await hashAt(savedPath)]).toEqual([
        [expect.stringContaining(inUse)],
        sha('x'),
      ]);
    });
  });
}
