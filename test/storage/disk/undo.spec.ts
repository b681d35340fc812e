import fs from 'node:fs';
import fsPromises from 'node:fs/promises';
import path from 'node:path';
import { randomId } from '../../../lib/common/ids.js';
import { sourceOf } from '../../../lib/storage/disk/file-writer.js';
import { DISK_KINDS, diskAt, intercept, systemError } from '../../support/disk-kinds.js';
import { cleanUp, scratch } from '../../support/files.js';

const textAt = (file) => fs.readFileSync(file, 'utf8');

const ordersOf = (items) =>
  items.length === 0
    ? [[]]
    : items.flatMap((first) =>
        ordersOf(items.filter((item) => item !== first)).map((rest) => [first, ...rest]),
      );

// What the storage contract cannot ask of every storage: links, devices and real folders.

afterEach(cleanUp);

describe.each(Object.entries(DISK_KINDS))('saving and undoing on %s', (_, create) => {
  let disk;
  beforeEach(() => void (disk = create()));

  it.each([
    ['a file', (text) => disk.hold(text)],
    ['memory', (text) => Buffer.from(text)],
  ])('takes back a save from %s, and leaves the source whole', async (_, hold) => {
    const source = await hold('one');
    const before = disk.tempBytes();
    const saved = await disk.publish(source, 'a/b/c.txt', { isUndoable: true });
    expect([textAt(saved.savedPath), disk.entries()]).toEqual(['one', ['a', 'a/b', 'a/b/c.txt']]);
    await Promise.all([saved.undo(), saved.undo()]);
    expect([disk.entries(), disk.tempBytes()]).toEqual([[], before]);
    expect(textAt((await disk.publish(source, 'again')).savedPath)).toBe('one');
    expect([disk.entries(), disk.tempBytes()]).toEqual([['again'], []]);
  });

  it('keeps the source of an overwriting save, and offers no undo', async () => {
    const source = await disk.hold('new');
    await disk.publish(Buffer.from('old'), 'a');
    for (let time = 0; time < 2; time++) {
      const saved = await disk.publish(source, 'a', { isUndoable: true, overwrite: true });
      expect([saved.undo, textAt(saved.savedPath), textAt(source)]).toEqual([
        undefined,
        'new',
        'new',
      ]);
    }
    expect([disk.entries(), disk.tempBytes()]).toEqual([['a'], [path.basename(source)]]);
  });

  it('never hands on a source that the app changed through the saved file', async () => {
    const source = await disk.hold('one');
    const saved = await disk.publish(source, 'a', { isUndoable: true });
    const isShared = fs.statSync(source).nlink > 1;
    fs.writeFileSync(saved.savedPath, 'two');
    await saved.undo();
    expect([disk.entries(), fs.existsSync(source) && textAt(source)]).toEqual([
      [],
      !isShared && 'one',
    ]);
  });

  it('keeps a source that the request which took the upload over has saved too', async () => {
    const source = await disk.hold('one');
    const frozen = await disk.publish(source, 'a', { isUndoable: true });
    const { key } = await disk.publish(source, 'a', { isUndoable: true });
    await frozen.undo();
    expect([disk.entries(), textAt(source)]).toEqual([[key], 'one']);
  });

  it('leaves a file that takes the name in the middle of the undo', async () => {
    const saved = await disk.save('a', 'one');
    const later = await disk.hold('later');
    let isFirst = true;
    intercept(fsPromises, 'rename', async (rename, from, to) => {
      if (from === saved.savedPath && isFirst) {
        isFirst = false;
        await disk.publish(later, 'a', { overwrite: true });
      }
      return rename(from, to);
    });
    await saved.undo();
    expect(textAt(saved.savedPath)).toBe('later');
  });

  it('saves into a folder that undos keep removing', async () => {
    const worker = async (_, id) => {
      for (let round = 0; round < 8; round++) {
        const saved = await disk.save(`a/b/c/${id}`);
        expect(textAt(saved.savedPath)).toBe(`a/b/c/${id}`);
        await saved.undo();
      }
    };
    await Promise.all(Array.from({ length: 3 }, worker));
    expect(disk.entries()).toEqual([]);
  });

  it('adopts a file, which stays', async () => {
    const source = await disk.hold('one');
    const upload = { id: randomId(), size: 3, offset: 3, epoch: 0 };
    const layout = await disk.storage.partials.adopt(upload, source);
    const { location } = await disk.storage.partials.assemble({ ...upload, layout, epoch: 2 });
    expect([textAt(source), textAt(location), disk.tempBytes().length]).toEqual(['one', 'one', 2]);
  });
});

describe('saving and undoing', () => {
  let disk;
  beforeEach(() => void (disk = diskAt(scratch())));

  it('removes shared folders in whatever order the saves are undone', async () => {
    fs.mkdirSync(`${disk.dir}/old`);
    for (const order of ordersOf([0, 1, 2])) {
      const saves = [];
      for (const key of ['old/a/x/1', 'old/a/y/2', 'old/a/y/3']) saves.push(await disk.save(key));
      for (const index of order) await saves[index].undo();
      expect([order, disk.entries()]).toEqual([order, ['old']]);
    }
  });

  it('removes the folders of saves that were made and undone at once', async () => {
    const keys = Array.from({ length: 24 }, (_, id) => `a/${id % 2}/${id % 3}/${id}`);
    const saves = await Promise.all(keys.map((key) => disk.save(key)));
    await Promise.all(saves.map((saved) => saved.undo()));
    expect(disk.entries()).toEqual([]);
  });

  it('leaves an emptied folder whose save was not undone', async () => {
    fs.rmSync((await disk.save('a/kept')).savedPath);
    await (await disk.save('a/undone')).undo();
    expect(disk.entries()).toEqual(['a']);
  });

  it('makes its folder again when an undo removes it just before the link', async () => {
    const first = await disk.save('a/b/1');
    intercept(fsPromises, 'link', (link, ...args) => first.undo().then(() => link(...args)));
    const second = await disk.save('a/b/2');
    expect(disk.entries()).toEqual(['a', 'a/b', 'a/b/2']);
    await second.undo();
    expect(disk.entries()).toEqual([]);
  });

  it('undoes a save on a disk that has become full', async () => {
    const saved = await disk.save('a/b');
    intercept(fsPromises, 'writeFile', () => Promise.reject(systemError('ENOSPC', 'write')));
    await saved.undo();
    expect(disk.entries()).toEqual([]);
  });

  it('leaves no folder of a save that fails', async () => {
    await expect(disk.publish(`${disk.dir}/.tmp/missing`, 'a/b/c')).rejects.toThrow('ENOENT');
    expect(disk.entries()).toEqual([]);
  });

  it('copies no byte for an undoable save or an adoption', async () => {
    const source = await disk.hold('one');
    await disk.publish(source, 'a', { isUndoable: true });
    await disk.storage.partials.adopt({ id: randomId(), size: 3, offset: 3, epoch: 0 }, source);
    expect(fs.statSync(source).nlink).toBe(3);
  });

  it('never writes into a saved file through a partial file that was left behind', async () => {
    const { partials } = disk.storage;
    const upload = { id: randomId(), size: 3, offset: 0, epoch: 0 };
    const writers = [
      (text) => partials.append(upload, sourceOf(Buffer.from(text))),
      (text) => partials.adopt(upload, Buffer.from(text)),
      async (text) => partials.adopt(upload, await disk.hold(text)),
    ];
    for (const write of writers) {
      const { location } = await partials.assemble({ ...upload, layout: await write('one') });
      const saved = await disk.publish(location, 'a', { isUndoable: true });
      await write('two');
      expect([textAt(saved.savedPath), textAt(location)]).toEqual(['one', 'two']);
    }
  });

  it('hands on no file that holds, or may yet get, bytes past the acknowledged ones', async () => {
    const { partials } = disk.storage;
    const start = { id: randomId(), size: 3, offset: 0, epoch: 0 };
    const upload = {
      ...start,
      layout: await partials.append(start, sourceOf(Buffer.from('one'))),
    };
    const afterTakeover = await partials.assemble({ ...upload, epoch: 1 });
    await partials.append(upload, sourceOf(Buffer.from('never recorded')));
    const inSameEpoch = await partials.assemble(upload);
    expect([textAt(afterTakeover.location), textAt(inSameEpoch.location)]).toEqual(['one', 'one']);
  });
});
