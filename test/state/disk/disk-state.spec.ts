import fs from 'node:fs';
import fsPromises from 'node:fs/promises';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { randomId } from '../../../lib/common/ids.js';
import { DiskState } from '../../../lib/state/disk/disk-state.js';
import { intercept, systemError } from '../../support/disk-kinds.js';
import { cleanUp, defer, filesUnder, scratch } from '../../support/files.js';

afterEach(cleanUp);

const ID = randomId();
const content = (value, more = {}) => ({ value, lease: '', expiresAt: 1, ...more });

function setUp(fsync = true) {
  const dir = scratch();
  const state = new DiskState(dir, fsync);
  return {
    dir,
    state,
    folder: path.join(dir, 'dext-state', 'upload', ID),
    read: () => state.read('upload', ID),
    swap: (expected, next) => state.swap('upload', ID, expected, next),
  };
}

describe('names', () => {
  it('end in no dot, and an empty lease is read as empty', async () => {
    const { dir, read, swap } = setUp();
    let record;
    for (const lease of ['', 'sent', '']) {
      record = await swap(record, content('a', { lease }));
      expect(filesUnder(dir).filter((name) => name.endsWith('.'))).toEqual([]);
      expect([record.lease, await read()]).toEqual([lease, record]);
    }
  });

  it('may still end in a dot where an earlier release wrote them', async () => {
    const { folder, read, swap } = setUp();
    const valueId = randomId();
    fs.mkdirSync(folder, { recursive: true });
    fs.writeFileSync(path.join(folder, `head.${valueId}.${randomId()}.1.`), '');
    fs.writeFileSync(path.join(folder, `${valueId}.json`), 'old');
    const old = await read();
    expect(old).toMatchObject(content('old'));
    expect(await swap(old, content('new'))).toEqual(await read());
  });
});

describe('flush: false', () => {
  /** Gives how many flushes each write took. */
  async function flushesOf(...writes) {
    const { read, swap } = setUp();
    let count = 0;
    intercept(fs, 'fdatasync', (_, _descriptor, done) => (count++, done(null)));
    // Counted at their opening, since Windows cannot flush one.
    intercept(fs, 'open', (open, file, ...args) => {
      if (fs.statSync(file, { throwIfNoEntry: false })?.isDirectory()) count++;
      return open(file, ...args);
    });
    const counts = [];
    for (const [value, flush] of writes) {
      const current = await read();
      count = 0;
      const written = await swap(current, content(value, { flush }));
      counts.push(count);
      expect(await read()).toEqual(written);
    }
    return counts;
  }

  it('flushes nothing until a flushed write, which takes three', async () => {
    const unflushed = [['a', false], ['a'], ['b', false]];
    expect(await flushesOf(...unflushed, ['c'], ['d'])).toEqual([0, 0, 0, 3, 2]);
  });

  it('is also made good by a flushed write of the same value', async () => {
    expect(await flushesOf(['a', false], ['a', true], ['a', true])).toEqual([0, 3, 1]);
  });

  it("flushes a value that takes a flushed one's place", async () => {
    expect(await flushesOf(['a'], ['a', false], ['b', false])).toEqual([3, 0, 1]);
  });

  it.each([
    ['empty', (file) => fs.truncateSync(file, 0)],
    ['cut short', (file) => fs.truncateSync(file, 4)],
    ['zeros', (file) => fs.writeFileSync(file, Buffer.alloc(9))],
    ['missing', (file) => fs.rmSync(file)],
  ])('leaves no record where a power cut left its value %s', async (_, tear) => {
    const { dir, read, swap } = setUp();
    tear((await swap(undefined, content('{"a":"b"}', { flush: false }))).path);
    expect([await read(), filesUnder(dir)]).toEqual([undefined, []]);
    expect(await swap(undefined, content('again'))).toMatchObject({ value: 'again' });
  });
});

describe('a file system that misbehaves', () => {
  const failure = (symptom) => ({
    code: 'STORAGE_FAILED',
    message: expect.stringMatching(new RegExp(`file system of tempDir .* ${symptom}`)),
  });

  it('fails a read, if it lists files that it cannot open', async () => {
    const { read, swap } = setUp(false);
    await swap(undefined, content('a'));
    for (const name of ['readFile', 'unlink'])
      intercept(fsPromises, name, () => Promise.reject(systemError('ENOENT', name)));
    await expect(read()).rejects.toMatchObject(failure('cannot be opened'));
  });

  it('fails a creation, if a folder that seems empty will not go', async () => {
    const { dir, swap } = setUp(false);
    intercept(fsPromises, 'rename', () => Promise.reject(systemError('ENOTEMPTY', 'rename')));
    await expect(swap(undefined, content('a'))).rejects.toMatchObject(failure('removed'));
    expect(filesUnder(dir)).toEqual([]);
  });
});

describe('where a rename changes the file that it has opened, as on Windows', () => {
  const UNSHARED = 0x1000_0000;

  function imitate(platform) {
    const real = Object.getOwnPropertyDescriptor(process, 'platform');
    Object.defineProperty(process, 'platform', { value: platform });
    defer(() => Object.defineProperty(process, 'platform', real));

    // A record's folder has one head, so the file that was opened is whichever is the head by then.
    for (const name of ['rename', 'unlink']) {
      intercept(fsPromises, name, async (change, file, ...rest) => {
        if (!path.basename(file).startsWith('head.')) return change(file, ...rest);
        fs.statSync(file);
        await sleep(10);
        const folder = path.dirname(file);
        const head = fs.existsSync(folder) && fs.readdirSync(folder).find((n) => /^head/.test(n));
        if (head) (fs[`${name}Sync`] as any)(path.join(folder, head), ...rest);
      });
    }
    const held = new Set();
    return intercept(fsPromises, 'open', async (open, file, flags, mode) => {
      if (held.has(file)) throw systemError('EBUSY', 'open');
      if (flags !== UNSHARED) return open(file, flags, mode);
      fs.statSync(file);
      held.add(file);
      return { close: async () => held.delete(file) };
    });
  }

  async function winnersOf(...acts) {
    const { dir, read, swap } = setUp(false);
    const record = await swap(undefined, content('a'));
    const racing = acts.map((act, racer) => {
      const own = new DiskState(dir, false);
      if (act === 'remove') return own.remove('upload', ID, record);
      return own.swap('upload', ID, record, content(act, { lease: `${racer}` }));
    });
    return { winners: (await Promise.all(racing)).filter(Boolean), read };
  }

  it.each([
    ['a', 'a', 'a'],
    ['b', 'c', 'a'],
    ['a', 'remove', 'b'],
    ['remove', 'remove', 'a'],
  ])('lets one racer win among %s, %s and %s', async (...acts) => {
    imitate('win32');
    const { winners, read } = await winnersOf(...acts);
    expect(winners).toEqual([(await read()) ?? true]);
  });

  it('takes no turns on Linux, so the imitation there has two winners', async () => {
    const open = imitate('linux');
    expect((await winnersOf('a', 'a')).winners).toHaveLength(2);
    expect(open.mock.calls.filter(([, flags]) => flags === UNSHARED)).toEqual([]);
  });
});
