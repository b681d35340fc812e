import fs from 'node:fs';
import fsPromises from 'node:fs/promises';
import { buffer } from 'node:stream/consumers';
import { randomId } from '../../../lib/common/ids.js';
import { DiskState } from '../../../lib/state/disk/disk-state.js';
import { sourceOf } from '../../../lib/storage/disk/file-writer.js';
import { flushFolder } from '../../../lib/common/fs/flushing.js';
import { startApp } from '../../support/app.js';
import { diskAt, intercept, systemError } from '../../support/disk-kinds.js';
import {
  bytesOf,
  cleanUp,
  defer,
  eventually,
  MiB,
  scratch,
  sha,
  writeTree,
} from '../../support/files.js';
import { request } from '../../support/http.js';
import { imitateNfs } from '../../support/nfs-cache.js';
import { Exts, SENDERS } from '../../support/x5.js';

afterEach(cleanUp);

const content = (value) => ({ value, lease: '0-free', expiresAt: Number.MAX_SAFE_INTEGER });

async function append({ partials }, upload, text) {
  const layout = await partials.append(upload, sourceOf(Buffer.from(text)));
  return { ...upload, offset: upload.offset + text.length, layout };
}

const newUpload = (size) => ({ id: randomId(), size, offset: 0, epoch: 0 });

// The imitation compares POSIX paths.
(process.platform === 'win32' ? describe.skip : describe)('on NFS', () => {
  let dir, nfs, disk, state;
  beforeEach(() => {
    dir = scratch();
    [disk, state] = [diskAt(dir), new DiskState(`${dir}/.tmp`, false)];
    nfs = imitateNfs(dir);
  });

  /** Looks from machine 0, changes from machine 1, and gives what machine 0 then sees. */
  async function afterChange(look, change) {
    nfs.turnTo(0);
    await look();
    nfs.turnTo(1);
    await change();
    nfs.turnTo(0);
    return look();
  }

  it('is imitated: plain calls give an old size and miss a new name', async () => {
    writeTree(dir, { old: '1' });
    const sizeOf = (name) => fsPromises.stat(`${dir}/${name}`).catch(() => ({ size: -1 }));
    const look = async () => [(await sizeOf('old')).size, (await sizeOf('new')).size];
    expect(await afterChange(look, () => writeTree(dir, { old: '22', new: '' }))).toEqual([1, -1]);
  });

  it('takes an upload whose blocks go to two machines in turn', async () => {
    const apps = [await startApp({ uploadDir: dir }), await startApp({ uploadDir: dir })];
    const bytes = bytesOf(6000);
    const exts = new Exts(apps[0].url, 'a', bytes);
    const offsets = [];
    for (let turn = 0; turn < 6; turn++) {
      for (const index of [turn, turn + 1]) {
        nfs.turnTo(index);
        exts.url = apps[index % 2].url;
        await exts.prepare();
        offsets.push(exts.offset);
      }
      expect((await exts.block(1000)).status).toBe(200);
    }
    expect(offsets).toEqual([0, 1, 2, 3, 4, 5].flatMap((count) => [count * 1000, count * 1000]));
    expect(sha(apps[0].read('a'))).toBe(sha(bytes));
  });

  it('finds a record that it missed before', async () => {
    for (const id of [randomId(), randomId()]) {
      const create = () => state.swap('upload', id, undefined, content('a'));
      expect(await afterChange(() => state.read('upload', id), create)).toMatchObject(content('a'));
    }
  });

  it('goes on with a partial file that it missed before', async () => {
    const start = newUpload(2);
    await disk.storage.partials.remove(start);
    nfs.turnTo(1);
    const half = await append(disk.storage, start, 'a');
    nfs.turnTo(0);
    const { location } = await disk.storage.partials.assemble(
      await append(disk.storage, half, 'b'),
    );
    expect(String(await buffer(disk.storage.read(location)))).toBe('ab');
  });

  it('sees saved files come, grow and go', async () => {
    const look = async () => (await disk.storage.tree('top').stat('a/b'))?.size;
    expect([
      await afterChange(look, () => disk.save('top/a/b', '1')),
      await afterChange(look, () => disk.save('top/a/b', '22', { overwrite: true })),
      await afterChange(look, () => disk.storage.tree().remove('top/a/b')),
    ]).toEqual([1, 2, undefined]);
  });

  it('sees a new folder', async () => {
    const look = () => disk.storage.isFolder({ dir: '', folders: [], name: 'photos' });
    expect(await afterChange(look, () => disk.save('photos/a'))).toBe(true);
  });

  it('undoes no file that another machine has put in the place of its own', async () => {
    const saved = await disk.save('a', 'mine');
    const look = () => fsPromises.stat(saved.savedPath, { bigint: true });
    await afterChange(look, () => disk.save('a', 'later', { overwrite: true }));
    await saved.undo();
    expect(fs.readFileSync(saved.savedPath, 'utf8')).toBe('later');
  });

  it('sweeps no file that only looks old', async () => {
    const file = await disk.hold('a');
    fs.utimesSync(file, 1, 1);
    const sweep = (isInUse) => disk.storage.sweep(Date.now() - 60_000, async () => isInUse);
    await afterChange(
      () => sweep(true),
      () => fs.appendFileSync(file, 'b'),
    );
    await sweep(false);
    expect(disk.tempBytes()).toHaveLength(1);
  });

  it('keeps a record whose rename was carried out but reported as failed', async () => {
    intercept(fsPromises, 'rename', async (rename, ...args) => {
      await rename(...args);
      throw systemError('ENOENT', 'rename');
    });
    const id = randomId();
    const first = await state.swap('upload', id, undefined, content('a'));
    const second = await state.swap('upload', id, first, content('b'));
    expect([second.value, await state.read('upload', id)]).toEqual(['b', second]);
  });

  it('hides a file that was removed while it was open', async () => {
    writeTree(dir, { '.nfs000000000012d68700000004': '', '.nfsrc': '' });
    const keys = [];
    for await (const entry of disk.storage.tree().walk('')) keys.push(entry.key);
    expect(keys).toEqual(['.nfsrc']);
  });
});

describe('a partial file that has lost bytes', () => {
  it.each([0, 1])('is not added to, nor handed on in epoch %i', async (epoch) => {
    const { storage, dir, tempBytes } = diskAt(scratch());
    const upload = await append(storage, newUpload(4), 'abc');
    const file = `${dir}/.tmp/${tempBytes()[0]}`;
    fs.truncateSync(file, 2);
    const lost = { code: 'STORAGE_FAILED' };
    await expect(append(storage, upload, 'd')).rejects.toMatchObject(lost);
    const last = epoch ? await append(storage, { ...upload, epoch }, 'd') : upload;
    await expect(storage.partials.assemble(last)).rejects.toMatchObject(lost);
    expect([await storage.partials.holds(last), fs.statSync(file).size]).toEqual([false, 2]);
  });
});

describe('on Windows', () => {
  beforeEach(() => {
    const platform = Object.getOwnPropertyDescriptor(process, 'platform');
    Object.defineProperty(process, 'platform', { value: 'win32' });
    defer(() => Object.defineProperty(process, 'platform', platform));
    intercept(fsPromises, 'rename', (rename, from, to) =>
      fs.statSync(to, { throwIfNoEntry: false })?.isDirectory()
        ? Promise.reject(systemError('EPERM', 'rename'))
        : rename(from, to),
    );
  });

  /** Refuses the first of each kind of call on each existing file under `dir`. */
  function scanner(dir, code) {
    const seen = new Set();
    const isHeld = (name, file) =>
      String(file).startsWith(dir) &&
      fs.existsSync(file) &&
      (name !== 'open' || fs.statSync(file).isFile()) &&
      seen.size < seen.add(`${name} ${file}`).size;
    for (const name of ['rename', 'unlink', 'rmdir', 'readFile', 'copyFile', 'open']) {
      intercept(fsPromises, name, (original, file, ...args) =>
        isHeld(name, file) ? Promise.reject(systemError(code, name)) : original(file, ...args),
      );
    }
    intercept(fs, 'open', (open, file, ...args) =>
      isHeld('open', file) ? args.at(-1)(systemError(code, 'open')) : open(file, ...args),
    );
    return seen;
  }

  it.each([
    ['EPERM', 'NTFS'],
    ['EBUSY', 'NTFS'],
    ['EACCES', 'exFAT'],
  ])('outwaits a scanner that causes %s on %s', async (code, volume) => {
    const app = await startApp({ fsync: true });
    if (volume === 'exFAT')
      intercept(fsPromises, 'link', () => Promise.reject(systemError('EISDIR', 'link')));
    const refused = scanner(app.dir, code);
    expect([
      (await SENDERS.form(app.url, 'a', 'one')).text,
      (await SENDERS.EXTS(app.url, 'a', 'two')).text,
      (await request(app.downloadUrl('a (1)'))).text,
    ]).toEqual(['a', 'a (1)', 'two']);
    await eventually(() => expect(app.tempBytes()).toEqual([]));
    expect([app.saved(), app.errors, refused.size > 10]).toEqual([['a', 'a (1)'], [], true]);
  });

  it('undoes a save that a scanner holds', async () => {
    const disk = diskAt(scratch());
    const saved = await disk.save('a/b');
    scanner(disk.dir, 'EPERM');
    await saved.undo();
    expect(disk.entries()).toEqual([]);
  });

  it('does not wait when a folder is in the way', async () => {
    const disk = diskAt(scratch());
    await disk.save('a/b');
    await expect(disk.save('a', '', { overwrite: true })).rejects.toMatchObject({
      code: 'TARGET_CONFLICT',
    });
    const [state, id] = [new DiskState(disk.dir, false), randomId()];
    await state.swap('upload', id, undefined, content('a'));
    expect(await state.swap('upload', id, undefined, content('b'))).toBeUndefined();
    expect(fsPromises.rename).toHaveBeenCalledTimes(3);
  });
});

describe('flushing while a file arrives', () => {
  async function* large() {
    for (let count = 0; count < 3; count++) yield [bytesOf(2 * MiB)];
  }

  it.each([true, false])('begins before the end with fsync %s', async (fsync) => {
    const datasync = intercept(fs, 'fdatasync', (original, ...args) => original(...args));
    await diskAt(scratch(), undefined, fsync).storage.writeTemp(randomId(), 0, large());
    expect(datasync.mock.calls.length > 0).toBe(fsync);
  });

  it('fails the file if an early flush failed, though later ones would pass', async () => {
    const { storage, tempBytes } = diskAt(scratch(), undefined, true);
    const datasync = intercept(fs, 'fdatasync', (_, __, done) =>
      done(datasync.mock.calls.length === 1 ? systemError('EIO', 'fdatasync') : null),
    );
    await expect(storage.writeTemp(randomId(), 0, large())).rejects.toThrow('EIO');
    datasync.mockClear();
    await expect(storage.partials.append(newUpload(6 * MiB), large())).rejects.toThrow('EIO');
    expect(tempBytes()).toEqual([]);
  });
});

describe('flushing a folder', () => {
  it('shares one flush among all who come during another, and lets none use that one', async () => {
    const [folder, flushes, done] = [scratch(), [], []];
    intercept(fs, 'fsync', (_, __, finish) => flushes.push(finish));
    const flush = (name) =>
      flushFolder(folder).then(
        () => done.push(name),
        () => done.push(`${name} failed`),
      );
    const first = flush('first');
    await eventually(() => flushes.length === 1);
    const later = ['second', 'third'].map(flush);
    flushes[0](systemError('EIO', 'fsync'));
    await first;
    await eventually(() => flushes.length === 2);
    expect(done).toEqual(['first failed']);
    flushes[1](null);
    await Promise.all(later);
    expect([done, flushes.length]).toEqual([['first failed', 'second', 'third'], 2]);
  });
});
