import fs from 'node:fs';
import { randomId } from '../../../lib/common/ids.js';
import { flushFile, flushFolder } from '../../../lib/common/fs/flushing.js';
import { testWith } from '../../support/capabilities.js';
import { diskAt, intercept, systemError } from '../../support/disk-kinds.js';
import { bytesOf, cleanUp, eventually, MiB, openFilesUnder, scratch } from '../../support/files.js';

afterEach(cleanUp);

const newUpload = (size) => ({ id: randomId(), size, offset: 0, epoch: 0 });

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

testWith('modes')('flushes a file that may not be written to', async () => {
  const file = await diskAt(scratch()).hold('one');
  intercept(fs, 'open', (open, name, flags, ...rest) =>
    flags === 'r' ? open(name, flags, ...rest) : rest.at(-1)(systemError('EACCES', 'open')),
  );
  const fsync = intercept(fs, 'fsync', (original, ...args) => original(...args));
  await flushFile(file);
  expect(fsync).toHaveBeenCalledTimes(1);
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

  // Windows can flush no folder.
  testWith('posixNames').each([
    ['keeps its descriptor for the next flush', false],
    ['flushes the folder that has taken its name since', true],
  ])('%s', async (_, isReplaced) => {
    const folder = `${scratch()}/a`;
    fs.mkdirSync(folder);
    const flushed = [];
    let second;
    const open = intercept(fs, 'open', (original, ...args) => original(...args));
    intercept(fs, 'fsync', (_, descriptor, finish) => {
      flushed.push(fs.fstatSync(descriptor).ino);
      if (isReplaced && !second) {
        fs.renameSync(folder, `${folder}.old`);
        fs.mkdirSync(folder);
      }
      second ??= flushFolder(folder);
      finish(null);
    });
    await flushFolder(folder);
    await second;
    expect([flushed.at(-1), open.mock.calls.length]).toEqual([
      fs.statSync(folder).ino,
      isReplaced ? 2 : 1,
    ]);
    // Nobody waits for the close.
    await eventually(() => expect(openFilesUnder(folder)).toEqual([]));
  });
});
