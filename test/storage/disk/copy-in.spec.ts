import fs from 'node:fs';
import fsPromises from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { testWith } from '../../support/capabilities.js';
import {
  destinationOf,
  diskAt,
  hasOtherDevice,
  intercept,
  systemError,
} from '../../support/disk-kinds.js';
import {
  cleanUp,
  defer,
  eventually,
  filesUnder,
  latch,
  scratch,
  writeTree,
} from '../../support/files.js';

const textAt = (file) => fs.readFileSync(file, 'utf8');
const inodeOf = (file) => fs.statSync(file, { bigint: true }).ino;
const copyIn = (disk, source, key, options?) =>
  disk.storage.copyIn(source, destinationOf(key, options));

const streamOf = (text, end?) => ({
  size: text.length,
  use: 'copy',
  async *read() {
    yield Buffer.from(text);
    await end?.();
  },
});

let home, named;
beforeEach(() => void ([home, named] = [diskAt(scratch()), diskAt(scratch(), null)]));
afterEach(cleanUp);

async function savedFile(key, use) {
  const file = await home.storage.tree().open(key);
  defer(() => file.close());
  const read = () => file.read({ start: 0, end: file.size - 1 });
  return { storage: home.storage, location: file.location, size: file.size, read, use };
}

async function tempFile(text, use) {
  const location = await home.hold(text);
  const read = () => home.storage.read(location);
  return { storage: home.storage, location, size: text.length, read, use };
}

describe('from a saved file', () => {
  beforeEach(() => writeTree(home.dir, { a: 'one' }));

  it.each([false, true])('a copy shares no later change, with overwrite %s', async (overwrite) => {
    const { savedPath } = await copyIn(home, await savedFile('a', 'copy'), 'd/b', { overwrite });
    fs.writeFileSync(`${home.dir}/a`, 'two');
    expect([textAt(savedPath), filesUnder(home.dir)]).toEqual(['one', ['a', 'd/b']]);
  });

  it.each([
    ['take', {}],
    ['take', { overwrite: true }],
    ['link', { overwrite: true }],
    ['link', { isUndoable: true }],
  ])('a move copies no byte: %s, %j', async (use, options) => {
    const inode = inodeOf(`${home.dir}/a`);
    const { savedPath } = await copyIn(named, await savedFile('a', use), 'b', options);
    expect([inodeOf(savedPath), filesUnder(named.dir)]).toEqual([inode, ['b']]);
    if (use === 'link') expect(textAt(`${home.dir}/a`)).toBe('one');
  });

  it('a move copies no byte on a disk without hard links', async () => {
    intercept(fsPromises, 'link', () => Promise.reject(systemError('EPERM', 'link')));
    const inode = inodeOf(`${home.dir}/a`);
    const { savedPath } = await copyIn(home, await savedFile('a', 'take'), 'b');
    expect([inodeOf(savedPath), filesUnder(home.dir)]).toEqual([inode, ['b']]);
  });

  it('an undone move leaves its source as it was', async () => {
    const facts = async () => {
      const { etag, version, close } = await home.storage.tree().open('a');
      await close();
      return [etag, version, (await home.storage.tree().stat('a')).version];
    };
    const before = await facts();
    await (await copyIn(named, await savedFile('a', 'link'), 'd/b', { isUndoable: true })).undo();
    expect([await facts(), before[1], named.entries()]).toEqual([before, before[2], []]);
  });

  it('an undone move keeps a source that was written to', async () => {
    const moved = await copyIn(home, await savedFile('a', 'link'), 'b', { isUndoable: true });
    fs.appendFileSync(moved.savedPath, ' more');
    await moved.undo();
    expect(textAt(`${home.dir}/a`)).toBe('one more');
  });

  testWith('symlinks')('moving a symbolic link leaves the file that it leads to', async () => {
    fs.symlinkSync('a', `${home.dir}/link`);
    const moved = await copyIn(home, await savedFile('link', 'take'), 'b', { overwrite: true });
    fs.writeFileSync(moved.savedPath, 'two');
    expect(textAt(`${home.dir}/a`)).toBe('one');
  });

  testWith('symlinks')('a move to where no key leads is refused', async () => {
    fs.symlinkSync(home.dir, `${named.dir}/link`, 'dir');
    for (const [name, dir] of [
      ['a', 'link'],
      [`.nfs${'0'.repeat(24)}`, ''],
    ]) {
      const moving = copyIn(named, await savedFile('a', 'take'), name, { dir, overwrite: true });
      await expect(moving).rejects.toMatchObject({ code: 'TARGET_INVALID' });
    }
    expect([textAt(`${home.dir}/a`), filesUnder(named.dir)]).toEqual(['one', ['link']]);
  });

  it.each(['before', 'during'])('copies the file that was opened, if replaced %s', async (when) => {
    const source = await savedFile('a', 'copy');
    const replace = () => home.publish(Buffer.from('longer'), 'a', { overwrite: true });
    if (when === 'before') await replace();
    else intercept(fsPromises, 'copyFile', (copy, ...args) => replace().then(() => copy(...args)));
    expect(textAt((await copyIn(named, source, 'b')).savedPath)).toBe('one');
  });

  it('keeps minFreeBytes, which a move on one device does not need', async () => {
    const full = diskAt(scratch(), null, false, Number.MAX_SAFE_INTEGER);
    await expect(copyIn(full, await savedFile('a', 'copy'), 'd/b')).rejects.toMatchObject({
      code: 'STORAGE_FULL',
    });
    await copyIn(full, await savedFile('a', 'take'), 'c');
    expect(full.entries()).toEqual(['c']);
  });
});

describe('into a named store', () => {
  it('a save on one device makes nothing but the file', async () => {
    await copyIn(named, await tempFile('one', 'take'), 'a');
    expect([fs.readdirSync(named.dir), home.tempBytes()]).toEqual([['a'], []]);
  });

  (hasOtherDevice ? it : it.skip)(
    'a save from another device is undone, and made again',
    async () => {
      named = diskAt(scratch('/dev/shm'), null, true);
      const source = await tempFile('one', 'link');
      await (await copyIn(named, source, 'd/a', { isUndoable: true })).undo();
      expect([named.entries(), named.tempBytes()]).toEqual([[], []]);
      const { savedPath } = await copyIn(named, { ...source, use: 'take' }, 'a');
      expect([textAt(savedPath), filesUnder(named.dir)]).toEqual(['one', ['a']]);
    },
  );

  it('racing streams each get a name', async () => {
    const texts = ['0', '1', '2', '3', '4', '5'];
    const saved = await Promise.all(texts.map((text) => copyIn(named, streamOf(text), 'a')));
    expect(saved.map(({ savedPath }) => textAt(savedPath))).toEqual(texts);
    expect(filesUnder(named.dir)).toEqual(saved.map(({ key }) => key).sort());
  });

  it('a stream that fails leaves nothing', async () => {
    const source = streamOf('half', () => Promise.reject(new Error('cut off')));
    await expect(copyIn(named, source, 'd/a')).rejects.toThrow('cut off');
    expect([named.entries(), named.tempBytes()]).toEqual([[], []]);
  });

  it('a slow stream is not listed, and is swept only once it shows no life', async () => {
    const end = latch();
    const saving = copyIn(
      named,
      streamOf('half', () => end),
      'a',
    );
    await eventually(() => named.entries().length === 1);
    const since = Date.now() + 20;
    const pointer = `${named.dir}/.tmp/${named.tempBytes()[0]}`;
    while (fs.statSync(pointer).mtimeMs < since) await sleep(20);
    await named.storage.sweep(since, async () => false);
    expect([named.entries().length, await named.keys()]).toEqual([1, []]);
    await named.storage.sweep(Date.now() + 60_000, async () => false);
    expect(filesUnder(named.dir)).toEqual([]);
    end.open();
    expect(textAt((await saving).savedPath)).toBe('half');
  });

  it('no save takes the name of its .tmp', async () => {
    expect((await copyIn(named, await tempFile('one', 'take'), '.tmp')).key).toBe('.tmp (1)');
  });
});
