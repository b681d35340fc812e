import fs from 'node:fs';
import fsPromises from 'node:fs/promises';
import { buffer } from 'node:stream/consumers';
import { randomId } from '../../../lib/common/ids.js';
import { DiskState } from '../../../lib/state/disk/disk-state.js';
import { sourceOf } from '../../../lib/storage/disk/file-writer.js';
import { startApp } from '../../support/app.js';
import { diskAt, intercept, systemError } from '../../support/disk-kinds.js';
import { bytesOf, cleanUp, scratch, sha, writeTree } from '../../support/files.js';
import { imitateNfs } from '../../support/nfs-cache.js';
import { Exts } from '../../support/x5.js';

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
