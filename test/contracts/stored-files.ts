import { Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import { bytesOf, latch, MiB, sha } from '../support/files.js';

/** What `StorageService` must do on any storage. `setUp` gives it as `storage`, with its store. */
export function storedFilesSuite(setUp) {
  const bytes = bytesOf(6 * MiB);

  it.each([
    ['text', () => '한글', Buffer.from('한글')],
    ['no bytes', () => Buffer.alloc(0), Buffer.alloc(0)],
    ['a part of an array', () => new Uint8Array([1, 2, 3]).subarray(1), Buffer.of(2, 3)],
    ['a stream', () => Readable.from([bytes.subarray(0, 9), bytes.subarray(9)]), bytes],
    ['an empty stream', () => Readable.from([]), Buffer.alloc(0)],
    ['a web stream', () => new Blob(['web']).stream(), Buffer.from('web')],
  ])('writes %s, and reads it back', async (_, source, expected) => {
    const { storage, store } = await setUp();
    const facts = { key: '사진/a b.bin', name: 'a b.bin', size: expected.length };
    expect(await storage.write(facts.key, source())).toEqual({
      ...facts,
      savedPath: expect.stringContaining('a b.bin'),
    });
    const { modified, ...stated } = await storage.stat(facts.key);
    expect([stated, Math.abs(modified - Date.now()) < 60_000]).toEqual([facts, true]);
    expect(sha(await buffer(storage.read(facts.key)))).toBe(sha(expected));
    expect([await store.saved(), await store.tempBytes()]).toEqual([[facts.key], []]);
  });

  it('numbers racing writes, and replaces a file only when told', async () => {
    const { storage, store } = await setUp();
    const written = await Promise.all(['0', '1', '2'].map((each) => storage.write('a.txt', each)));
    expect(await Promise.all(written.map(({ key }) => text(storage.read(key))))).toEqual([
      '0',
      '1',
      '2',
    ]);
    await storage.write('a.txt', Readable.from(['new']), { overwrite: true });
    expect([await text(storage.read('a.txt')), (await store.saved()).length]).toEqual(['new', 3]);
  });

  it('shows nothing of a stream before its end, and keeps the old file if it fails', async () => {
    const { storage, store } = await setUp();
    await storage.write('a', 'old');
    const [begun, checked] = [latch(), latch()];
    async function* source() {
      yield bytes;
      begun.open();
      await checked;
      throw new Error('broken');
    }
    const writing = storage.write('a', Readable.from(source()), { overwrite: true });
    await begun;
    expect(await text(storage.read('a'))).toBe('old');
    checked.open();
    await expect(writing).rejects.toThrow('broken');
    expect([await text(storage.read('a')), await store.tempBytes()]).toEqual(['old', []]);
  });

  it('fails with a stream that has broken before its first byte', async () => {
    const { storage, store } = await setUp();
    await expect(storage.write('a', new Readable().destroy(new Error('early')))).rejects.toThrow(
      'early',
    );
    expect([await store.saved(), await store.tempBytes()]).toEqual([[], []]);
  });

  it('refuses a key that leads elsewhere, and lets go of the stream', async () => {
    const { storage, store } = await setUp();
    for (const key of ['../a', '/etc/a', 'a/../../b', '.tmp/a', '', 'a/', 'a\0', undefined]) {
      const source = Readable.from(['data']);
      await expect(storage.write(key, source)).rejects.toMatchObject({ code: 'TARGET_INVALID' });
      expect([source.destroyed, await storage.stat(key)]).toEqual([true, undefined]);
    }
    expect([await store.saved(), await store.tempBytes()]).toEqual([[], []]);
  });

  it('reads ranges, and fails the stream for what is not there', async () => {
    const { storage } = await setUp();
    await storage.write('dir/a', '0123456789');
    const read = (key, range?) => text(storage.read(key, range)).catch((error) => error.code);
    const ranges = [
      { start: 2, end: 4 },
      { start: 8 },
      { start: 8, end: 99 },
      { start: 10 },
      { start: -1 },
    ];
    expect(await Promise.all(ranges.map((range) => read('dir/a', range)))).toEqual([
      '234',
      '89',
      '89',
      'RANGE_UNSATISFIABLE',
      'RANGE_UNSATISFIABLE',
    ]);
    expect([await read('b'), await read('dir'), await read('../a')]).toEqual(
      Array(3).fill('FILE_NOT_FOUND'),
    );
  });

  it('lists and removes files, but no folder', async () => {
    const { storage } = await setUp();
    for (const key of ['a/1', 'a/b/2', 'c']) await storage.write(key, key);
    const list = async (dir?) =>
      (await Readable.from(storage.list(dir)).toArray())
        .map(({ key, size }) => `${key}:${size}`)
        .sort();
    expect([await list('a'), await storage.stat('a')]).toEqual([['a/1:3', 'a/b/2:5'], undefined]);
    expect([
      await storage.remove('c'),
      await storage.remove('c'),
      await storage.remove('a'),
    ]).toEqual([true, false, false]);
    expect(await list()).toEqual(['a/1:3', 'a/b/2:5']);
  });
}
