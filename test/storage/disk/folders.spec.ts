import fs from 'node:fs';
import fsPromises from 'node:fs/promises';
import path from 'node:path';
import { testWith } from '../../support/capabilities.js';
import { diskAt, intercept, systemError } from '../../support/disk-kinds.js';
import { cleanUp, filesUnder, scratch, writeTree } from '../../support/files.js';

const INVALID = { code: 'TARGET_INVALID' };
const symlink = (target, link) => fs.symlinkSync(target, link, 'dir');

let disk, tree;
beforeEach(() => {
  disk = diskAt(scratch());
  tree = disk.storage.tree();
});
afterEach(cleanUp);

describe('removeFolder', () => {
  it('counts the files, and leaves no folder that it emptied', async () => {
    const many = Array.from({ length: 300 }, (_, id) => [`t/1/many/${id}`, '']);
    const staged = `t/1/.dext-${'0'.repeat(32)}.staging`;
    writeTree(disk.dir, { ...Object.fromEntries(many), [staged]: '', 't/1/a': '', 't/10/b': '' });
    fs.mkdirSync(`${disk.dir}/t/1/empty/too`, { recursive: true });
    expect([await tree.removeFolder('t/1'), disk.entries()]).toEqual([
      301,
      ['t', 't/10', 't/10/b'],
    ]);
    expect([await tree.removeFolder('t/10/b'), await tree.removeFolder('t/1')]).toEqual([0, 0]);
    expect([await tree.removeFolder('t/10/'), fs.readdirSync(disk.dir)]).toEqual([1, ['.tmp']]);
  });

  it('begins to remove before it has read a long listing', async () => {
    writeTree(
      disk.dir,
      Object.fromEntries(Array.from({ length: 600 }, (_, id) => [`t/${id}`, ''])),
    );
    let [held, mostHeld] = [0, 0];
    intercept(fsPromises, 'opendir', async (opendir, ...args) =>
      (async function* (entries) {
        for await (const entry of entries) yield ((mostHeld = Math.max(mostHeld, ++held)), entry);
      })(await opendir(...args)),
    );
    intercept(fsPromises, 'unlink', (unlink, file) => (held--, unlink(file)));
    expect([await tree.removeFolder('t'), mostHeld]).toEqual([600, 256]);
  });

  it('keeps a tempDir that lies in the folder', async () => {
    const { storage, hold, entries } = diskAt(disk.dir, path.join(disk.dir, 't/work'));
    writeTree(disk.dir, { 't/a': '' });
    const temp = await hold('one');
    expect([await storage.tree().removeFolder('t'), entries().length]).toEqual([1, 3]);
    expect(fs.readFileSync(temp, 'utf8')).toBe('one');
  });

  testWith('symlinks')('takes neither the root nor tempDir, however they are spelt', async () => {
    writeTree(disk.dir, { a: '', '.tmp/state/secret': '' });
    symlink(disk.dir, `${disk.dir}/root`);
    symlink(`${disk.dir}/.tmp`, `${disk.dir}/temp`);
    for (const key of ['', './/', '.tmp', './.tmp/state/', 'root', 'temp', 'root/.tmp'])
      await expect(tree.removeFolder(key)).rejects.toMatchObject(INVALID);
    expect(filesUnder(disk.dir)).toEqual(['.tmp/state/secret', 'a', 'root', 'temp']);
  });

  testWith('symlinks')('follows no symbolic link', async () => {
    const outside = scratch();
    writeTree(outside, { 'sub/kept': '' });
    writeTree(disk.dir, { 't/a': '' });
    symlink(outside, `${disk.dir}/t/inner`);
    symlink(outside, `${disk.dir}/link`);
    await expect(tree.removeFolder('link/sub')).rejects.toMatchObject(INVALID);
    expect([await tree.removeFolder('t'), await tree.removeFolder('link')]).toEqual([1, 0]);
    expect([disk.entries(), filesUnder(outside)]).toEqual([[], ['sub/kept']]);
  });

  (process.platform === 'linux' ? it : it.skip)('takes names that are not UTF-8', async () => {
    const folder = Buffer.concat([Buffer.from(`${disk.dir}/t/`), Buffer.from([0xc7, 0xd1])]);
    fs.mkdirSync(folder, { recursive: true });
    fs.writeFileSync(Buffer.concat([folder, Buffer.from([0x2f, 0xb1, 0xdb])]), '');
    expect([await tree.removeFolder('t'), disk.entries()]).toEqual([1, []]);
  });
});

describe('two keys', () => {
  testWith('symlinks')('are one file through a linked folder, but not as hard links', async () => {
    writeTree(disk.dir, { 'd/a': '', 'd/e/b': '' });
    symlink(`${disk.dir}/d`, `${disk.dir}/link`);
    fs.linkSync(`${disk.dir}/d/a`, `${disk.dir}/d/e/a`);
    const others = ['./d//a', 'link/a', 'd/e/a', 'a', '../d/a'];
    expect(await Promise.all(others.map((other) => tree.isSame('d/a', other)))).toEqual([
      true,
      true,
      false,
      false,
      false,
    ]);
    expect(await tree.isSame('d/e/a', 'd/a')).toBe(false);
  });
});

describe('two stores', () => {
  it.each([
    ['files', true],
    ['files/inner', true],
    ['files/.tmp/inner', true],
    ['.', true],
    ['work', true],
    ['work/inner', false],
    ['files2', false],
  ])('overlap, with one at files and work, and the other at %s: %s', (name, overlaps) => {
    const top = scratch();
    const { storage } = diskAt(path.join(top, 'files'), path.join(top, 'work'));
    const other = diskAt(path.join(top, name), null).storage;
    expect([storage.overlaps(other), other.overlaps(storage)]).toEqual([overlaps, overlaps]);
  });

  testWith('symlinks')('overlap through a link, as do uploadDir and tempDir', () => {
    const link = `${scratch()}/link`;
    symlink(disk.dir, link);
    expect(disk.storage.overlaps(diskAt(`${link}/inner`, null).storage)).toBe(true);
    expect(() => diskAt(disk.dir, link)).toThrow('tempDir must not be the same as uploadDir.');
  });
});

describe('the folder of a save', () => {
  testWith('caseSensitivity', 'posixNames')(
    'is as it was asked for, where the disk allows',
    async () => {
      const dirs = ['Photos', 'photos', '.TMP', '.tmp.', 'TMP~1', 'what?', 'dot.', 'Z:..', 'nul'];
      const keys = [];
      for (const dir of dirs) keys.push((await disk.save('a', '', { dir })).key);
      expect([keys, await disk.keys()]).toEqual([dirs.map((dir) => `${dir}/a`), [...keys].sort()]);
      expect(await tree.isSame('Photos/a', 'photos/a')).toBe(false);
      expect(disk.storage.overlaps(diskAt(scratch(), null).storage)).toBe(false);
    },
  );

  it('is cleaned where a share refuses its name', async () => {
    intercept(fsPromises, 'mkdir', (mkdir, folder) =>
      folder.includes('?') ? Promise.reject(systemError('EINVAL', 'mkdir')) : mkdir(folder),
    );
    expect((await disk.save('a', '', { dir: 'd/what?' })).key).toBe('d/what_/a');
  });

  it('is made again if it went just after the last save', async () => {
    for (let count = 0; count < 2; count++) await disk.save('a', '', { dir: 'd' });
    fs.rmSync(`${disk.dir}/d`, { recursive: true });
    expect((await disk.save('b', '', { dir: 'd' })).key).toBe('d/b');
  });

  testWith('symlinks')('gives a key that can be read, if a link outside leads to it', async () => {
    const link = `${scratch()}/link`;
    symlink(disk.dir, link);
    expect((await disk.save('a', '', { dir: `${link}/d` })).key).toBe('d/a');
  });
});
