import fs from 'node:fs';
import { destinationOf, diskAt } from '../../support/disk-kinds.js';
import { mountExfat } from '../../support/exfat.js';
import { cleanUp, filesUnder, writeTree } from '../../support/files.js';

const INVALID = { code: 'TARGET_INVALID' };

describe('on exFAT', () => {
  let mount, disk, tree;
  let count = 0;
  beforeAll(() => void (mount = mountExfat()));
  beforeEach(() => {
    disk = diskAt(`${mount}/store${++count}`);
    tree = disk.storage.tree();
  });
  afterAll(cleanUp);

  it('a save gives the key that a listing gives', async () => {
    writeTree(disk.dir, { 'Photos/Été/Old.txt': '', 'Фото/a': '' });
    const saves = [
      await disk.save('ÉTÉ/a', '', { dir: 'photos' }),
      await disk.save('b', '', { dir: `${disk.dir.replace('store', 'STORE')}/PHOTOS` }),
      await disk.save('фото/A'),
      await disk.save('photos/été/old.TXT', '', { overwrite: true }),
    ];
    const keys = ['Photos/Été/a', 'Photos/b', 'Фото/A (1)', 'Photos/Été/Old.txt'];
    expect(saves.map(({ key }) => key)).toEqual(keys);
    expect(await disk.keys()).toEqual([...keys, 'Фото/a'].sort());
    expect(await disk.keys('photos/été')).toEqual(['Photos/Été/Old.txt', 'Photos/Été/a']);
  });

  it('a folder that it cannot hold is cleaned', async () => {
    expect((await disk.save('a', '', { dir: 'what?' })).key).toBe('what_/a');
  });

  it('tempDir and hidden files are out of reach in every spelling', async () => {
    const staged = `.dext-${'a'.repeat(32)}.staging`;
    writeTree(disk.dir, { '.tmp/secret': '', [staged]: '' });
    for (const key of ['.TMP', '.Tmp/SECRET', staged.toUpperCase()])
      expect([key, await tree.stat(key)]).toEqual([key, undefined]);
    await expect(tree.removeFolder('.TMP')).rejects.toMatchObject(INVALID);
    await expect(disk.save('a', '', { dir: '.TMP/x' })).rejects.toMatchObject(INVALID);
    expect((await disk.save('.TMP/a')).key).toBe('_.TMP/a');
    const above = diskAt(mount, `${disk.dir.replace('store', 'STORE')}/.Tmp`);
    expect(await above.keys(`store${count}`)).toEqual([`store${count}/_.TMP/a`]);
  });

  it("a named store's .tmp is out of reach before it is made", async () => {
    const { storage } = diskAt(`${mount}/named`, null);
    const source = { size: 0, use: 'copy' as const, async *read() {} };
    const destination = destinationOf('a', { dir: '.TMP' });
    await expect(storage.copyIn(source, destination)).rejects.toMatchObject(INVALID);
    expect(filesUnder(`${mount}/named`)).toEqual([]);
  });

  it('two spellings are one file, and one folder', async () => {
    writeTree(disk.dir, { 'D/a.txt': '' });
    const upper = disk.dir.replace('store', 'STORE');
    expect(await tree.isSame('D/a.txt', 'd/A.TXT')).toBe(true);
    expect(disk.storage.overlaps(diskAt(`${upper}/inner`, null).storage)).toBe(true);
    expect(() => diskAt(disk.dir, upper)).toThrow('tempDir must not be the same as uploadDir.');
    expect(await tree.removeFolder('d')).toBe(1);
    // A listing asks the disk. FUSE would answer a look at `D` from its cache, for a second.
    expect(fs.readdirSync(disk.dir).sort()).toEqual(['.tmp', 'inner']);
  });
});
