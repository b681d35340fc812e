import fs from 'node:fs';
import fsPromises from 'node:fs/promises';
import os from 'node:os';
import { randomId } from '../../../lib/common/ids.js';
import { sourceOf } from '../../../lib/storage/disk/file-writer.js';
import { isOnLocalDisk } from '../../../lib/common/fs/local-disk.js';
import { startApp } from '../../support/app.js';
import { diskAt, intercept } from '../../support/disk-kinds.js';
import { bytesOf, cleanUp, eventually, MiB, openFilesUnder, scratch } from '../../support/files.js';
import { SENDERS } from '../../support/x5.js';

afterEach(cleanUp);

const ON_DESCRIPTORS = ['open', 'close', 'writev', 'fsync', 'fdatasync', 'fstat', 'stat'];
const ON_PATHS = Object.keys(fsPromises).filter((name) => typeof fsPromises[name] === 'function');

/** Gives the list to which the name of each file call is added from now on. */
function recordCalls() {
  const calls = [];
  for (const [owner, names] of [
    [fs, ON_DESCRIPTORS],
    [fsPromises, ON_PATHS],
  ] as any) {
    for (const name of names)
      intercept(owner, name, (original, ...args) => (calls.push(name), original(...args)));
  }
  return calls;
}

const flushesIn = (calls) => calls.filter((name) => name.endsWith('sync')).length;

(isOnLocalDisk(os.tmpdir()) ? describe : describe.skip)("on one of Linux's own disks", () => {
  const FLUSHED = 'open writev fsync close link unlink open fsync close';

  it.each([
    ['without fsync', false, {}, 'open writev close link unlink'],
    ['with fsync', true, {}, FLUSHED],
    ['with a dir', true, { dir: 'board/Photos' }, FLUSHED],
    ['with overwrite', false, { overwrite: true }, 'open writev close rename unlink'],
  ])('a small form takes few calls %s', async (_, fsync, target, expected) => {
    const handler = async ([file]) => (await file.save(target)).name;
    const app = await startApp({ fsync }, { handler });
    for (const name of ['a', 'b']) await SENDERS.form(app.url, name, 'one');
    // The second that a dir is trusted for must not run out on a slow machine.
    const now = performance.now();
    intercept(performance, 'now', () => now);
    await SENDERS.form(app.url, 'c', 'one');
    const calls = recordCalls();
    expect((await SENDERS.form(app.url, 'd', 'one')).text).toBe('d');
    expect(calls.join(' ')).toBe(expected);
  });

  it('a save that can be undone takes three calls more', async () => {
    const disk = diskAt(scratch(), undefined, true);
    const calls = recordCalls();
    await disk.publish(Buffer.from('one'), 'a', { isUndoable: true });
    expect(calls.sort()).toEqual([...FLUSHED.split(' '), 'stat', 'utimes', 'stat'].sort());
  });

  it('flushes the file that the app has put at tmpPath', async () => {
    const flushed = [];
    intercept(fs, 'fsync', (fsync, descriptor, done) => {
      flushed.push(fs.fstatSync(descriptor).ino);
      fsync(descriptor, done);
    });
    const handler = async ([file]) => {
      fs.writeFileSync(`${file.tmpPath}.new`, 'two');
      fs.renameSync(`${file.tmpPath}.new`, file.tmpPath);
      return (await file.save()).name;
    };
    const app = await startApp({ fsync: true }, { handler });
    await SENDERS.form(app.url, 'a', 'one');
    expect(flushed).toEqual([`${app.dir}/a`, app.dir].map((each) => fs.statSync(each).ino));
    await eventually(() => expect(openFilesUnder(app.dir)).toEqual([]));
  });

  it('keeps at most 64 files open, and none once they are removed', async () => {
    const disk = diskAt(scratch(), undefined, true);
    const temps = await Promise.all(Array.from({ length: 80 }, () => disk.hold('one')));
    expect(openFilesUnder(disk.dir)).toHaveLength(64);
    await Promise.all(temps.map((temp) => disk.storage.removeTemp(temp)));
    await eventually(() => expect(openFilesUnder(disk.dir)).toEqual([]));
  });

  describe('an upload whose flush is deferred', () => {
    const newUpload = () => ({ id: randomId(), size: 3, offset: 0, epoch: 0, defersFlush: true });

    it('is closed although nobody comes back to it', async () => {
      const { storage, dir } = diskAt(scratch(), undefined, true);
      await storage.partials.append(newUpload(), sourceOf(Buffer.from('one')));
      expect(openFilesUnder(dir)).toHaveLength(1);
      await eventually(() => expect(openFilesUnder(dir)).toEqual([]));
    });

    it("has its second try's file flushed, and not the first's", async () => {
      const { storage, publish, dir } = diskAt(scratch(), undefined, true);
      const upload = newUpload();
      await storage.partials.append(upload, sourceOf(Buffer.from('on')));
      const bytes = bytesOf(2 * MiB);
      const layout = await storage.partials.append(upload, sourceOf(bytes));
      const { location } = await storage.partials.assemble({ ...upload, layout });
      const flushed = [];
      intercept(fs, 'fsync', (fsync, descriptor, done) => {
        flushed.push(fs.fstatSync(descriptor).size);
        fsync(descriptor, done);
      });
      await publish(location, 'a', { isUntouched: true });
      expect(flushed).toEqual([`${dir}/a`, dir].map((each) => fs.statSync(each).size));
    });
  });

  it.each([
    ['were flushed as they came', {}, [2, 0, 1]],
    ['were flushed, but the app knows their path', { isUntouched: false }, [2, 0, 2]],
    ['wait for the save', { defersFlush: true }, [0, 0, 2]],
    ['are flushed late', { defersFlush: true, flushesLate: true }, [0, 2, 1]],
  ])("flushes no more than it must if an upload's bytes %s", async (_, options: any, expected) => {
    const { storage, publish } = diskAt(scratch(), undefined, true);
    const { defersFlush, flushesLate, isUntouched = true } = options;
    const upload: any = { id: randomId(), size: 3, offset: 0, epoch: 0, defersFlush };
    const calls = recordCalls();
    upload.layout = await storage.partials.append(upload, sourceOf(Buffer.from('one')));
    const { location } = await storage.partials.assemble(upload);
    const counts = [flushesIn(calls.splice(0))];
    if (flushesLate) await storage.partials.flush(upload);
    counts.push(flushesIn(calls.splice(0)));
    await publish(location, 'a', { isUntouched });
    expect([...counts, flushesIn(calls)]).toEqual(expected);
  });
});
