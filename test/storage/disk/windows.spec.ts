import fs from 'node:fs';
import fsPromises from 'node:fs/promises';
import { buffer } from 'node:stream/consumers';
import { randomId } from '../../../lib/common/ids.js';
import { DiskState } from '../../../lib/state/disk/disk-state.js';
import { keySegments } from '../../../lib/storage/keys.js';
import { startApp } from '../../support/app.js';
import { testWith } from '../../support/capabilities.js';
import { diskAt, intercept, systemError } from '../../support/disk-kinds.js';
import { cleanUp, defer, eventually, filesUnder, scratch, writeTree } from '../../support/files.js';
import { request } from '../../support/http.js';
import { SENDERS } from '../../support/x5.js';

afterEach(cleanUp);

const content = (value) => ({ value, lease: '0-free', expiresAt: Number.MAX_SAFE_INTEGER });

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

  it.each(['Z:../x', 'z:..', 'Z:..\\x'])('refuses the dir %s', async (dir) => {
    const disk = diskAt(scratch());
    await expect(disk.save('a', '', { dir })).rejects.toMatchObject({ code: 'TARGET_INVALID' });
    expect([disk.entries(), keySegments(dir)]).toEqual([[], undefined]);
  });

  it.each([
    ['what?/b', 'what_/b'],
    ['dot./space ', 'dot/space'],
    ['.../.. ', '_/_'],
    ['Q: nul/nul', 'Q_ nul/_nul'],
    ['./a\\b/', 'a/b'],
    ['.config/한글'.normalize('NFD'), '.config/한글'.normalize('NFD')],
  ])('saves to the dir %s as %s', async (dir, folder) => {
    const disk = diskAt(scratch());
    const { key } = await disk.save('a', 'one', { dir });
    expect([key, (await disk.storage.tree().stat(key)).size]).toEqual([`${folder}/a`, 3]);
  });

  testWith('posixNames')('takes no stream inside a file for a key', async () => {
    const disk = diskAt(scratch());
    writeTree(disk.dir, { 'a:stream': 'hidden' });
    expect(await disk.storage.tree().open('a:stream')).toBeUndefined();
  });

  describe('with a file that is being read', () => {
    let disk, reader, file;
    const textAt = (name) => fs.readFileSync(`${disk.dir}/${name}`, 'utf8');
    const readOn = async () => String(await buffer(reader.read({ start: 0, end: 2 })));

    beforeEach(async () => {
      disk = diskAt(scratch());
      file = (await disk.publish(Buffer.from('old'), 'd/a')).savedPath;
      reader = await disk.storage.tree().open('d/a');
      defer(() => reader.close());
      intercept(fsPromises, 'rename', (rename, from, to) =>
        to === file && fs.existsSync(to)
          ? Promise.reject(systemError('EPERM', 'rename'))
          : rename(from, to),
      );
      // An open file keeps the name under which it was removed.
      intercept(fsPromises, 'unlink', async (unlink, name) => name === file || unlink(name));
    });

    it('overwrites it at once, and the reader goes on', async () => {
      await disk.publish(Buffer.from('new'), 'd/a', { overwrite: true });
      expect([textAt('d/a'), await readOn()]).toEqual(['new', 'old']);
      expect([filesUnder(disk.dir), fsPromises.rename.mock.calls.length]).toEqual([['d/a'], 2]);
    });

    it('keeps it if the new file cannot take its place', async () => {
      const source = await disk.hold('new');
      fs.rmSync(source);
      await expect(disk.publish(source, 'd/a', { overwrite: true })).rejects.toThrow('ENOENT');
      expect([textAt('d/a'), filesUnder(`${disk.dir}/d`)]).toEqual(['old', ['a']]);
    });

    it.each(['the same', 'another'])(
      'removes it at once, with tempDir on %s drive',
      async (drive) => {
        intercept(fsPromises, 'rename', (rename, from, to) =>
          drive === 'another' && to.includes('.tmp')
            ? Promise.reject(systemError('EXDEV', 'rename'))
            : rename(from, to),
        );
        expect(await disk.storage.tree().remove('d/a')).toBe(true);
        expect([filesUnder(disk.dir), await readOn()]).toEqual([[], 'old']);
      },
    );

    it('lists its folder after another program has removed it', async () => {
      writeTree(disk.dir, { 'd/b': '' });
      intercept(fsPromises, 'lstat', (lstat, name, options) =>
        name === file ? Promise.reject(systemError('EPERM', 'lstat')) : lstat(name, options),
      );
      expect(await disk.keys()).toEqual(['d/b']);
    });
  });

  it.each([
    ['before the new file was in place', {}, 'old'],
    ['after it', { a: 'new' }, 'new'],
  ])('sweeps up an overwrite that was killed %s', async (_, files, text) => {
    const [disk, id] = [diskAt(scratch()), randomId()];
    writeTree(disk.dir, {
      ...files,
      [`.dext-${id}.staging`]: 'old',
      [`.tmp/dext-${id}.1.pointer`]: `${disk.dir}/.dext-${id}.staging\0${disk.dir}/a`,
    });
    await disk.storage.sweep(Date.now() + 1000, async () => false);
    expect([filesUnder(disk.dir), fs.readFileSync(`${disk.dir}/a`, 'utf8')]).toEqual([['a'], text]);
  });
});
