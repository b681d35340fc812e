import fs from 'node:fs';
import fsPromises from 'node:fs/promises';
import { DiskFolders } from '../../lib/storage/disk/disk-folders.js';
import { DiskStorage } from '../../lib/storage/disk/disk-storage.js';
import { flushFolder } from '../../lib/common/fs/flushing.js';
import { randomId } from '../../lib/common/ids.js';
import { DiskState } from '../../lib/state/disk/disk-state.js';
import { intercept } from '../support/disk-kinds.js';
import { cleanUp, eventually, sha } from '../support/files.js';
import { startNode } from '../support/node.js';
import { powerDisk } from './power-disk.js';
import { contentOf, inOneRequest, NODE_OPTIONS, PROMISES } from './power-promises.js';

afterEach(cleanUp);

const CUTS = Number(process.env.CUTS ?? 3);
const KINDS = Object.keys(PROMISES);

/** A server on a disk of its own, and all that it has promised since it last started. */
async function startSite(fsync) {
  const disk = powerDisk();
  const start = () => startNode({ ...NODE_OPTIONS, uploadDir: disk.dir, fsync });
  const checks = new Map();
  let node = await start();
  let count = 0;

  return {
    disk,
    checks,
    node: () => node,
    ask(kind) {
      const name = `${kind} ${count++}`;
      return PROMISES[kind](node.url, name, (check) => checks.set(name, check));
    },
    /** Gives the promises that were broken. `clients` must end once the server is gone. */
    async cutPower(clients = []) {
      disk.cut();
      await node.kill();
      await Promise.allSettled(clients);
      disk.restore();
      node = await start();
      const broken = [];
      const settle = ([name, check]) =>
        check(node, disk).catch((error) => broken.push(`${name}: ${error.message}`));
      await Promise.all([...checks].map(settle));
      checks.clear();
      return broken;
    },
  };
}

// On ext4 one flush also carries every earlier change of a name. So a missing flush shows only
// when nothing else happens between the reply and the cut.
it('keeps each kind of promise when the power goes right after the reply', async () => {
  const site = await startSite(true);
  for (const kind of KINDS) {
    await site.ask(kind);
    expect([site.checks.size, await site.cutPower()]).toEqual([1, []]);
  }
}, 300_000);

it.each(['before', 'after'])(
  'takes a one-request file again when the power went %s its save, with its record torn',
  async (moment) => {
    const site = await startSite(true);
    const exts = inOneRequest(site.node().url, 'a');
    const isHeld = site.node().whenHeard(moment === 'before' ? 'handler' : 'saved');
    const sending = exts.fork({ headers: { 'x-hold': moment } }).finish(Infinity);
    sending.catch(() => {});
    await isHeld;
    // Another request's flush carries every name to the disk, but not the bytes behind them.
    fs.mkdirSync(`${site.disk.dir}/other`);
    await flushFolder(site.disk.dir);
    await site.cutPower([sending]);
    const { status, text } = await exts.fork({ url: site.node().url }).finish(Infinity);
    expect([status, text]).toEqual([200, moment === 'before' ? 'a' : 'a (1)']);
    for (const key of site.disk.saved()) expect(sha(site.disk.read(key))).toBe(sha(exts.bytes));
  },
  60_000,
);

it('loses only the records that were never flushed', async () => {
  const disk = powerDisk();
  const state = new DiskState(disk.dir, true);
  const write = async (...flushes) => {
    const id = randomId();
    let record;
    for (const [step, flush] of flushes.entries())
      record = await state.swap('upload', id, record, {
        value: `${step}`,
        lease: '',
        expiresAt: 1,
        flush,
      });
    return id;
  };
  const afterCut = async (id) => {
    disk.cut();
    disk.restore();
    return (await state.read('upload', id))?.value;
  };
  const withNamesFlushed = async (id) => (
    await flushFolder(`${disk.dir}/dext-state/upload/${id}`),
    id
  );

  expect(await afterCut(await write(false, false, true))).toBe('2');
  expect(await afterCut(await withNamesFlushed(await write(false, false)))).toBeUndefined();
  expect(await afterCut(await write(true, false))).toMatch(/^[01]$/);
  expect(await afterCut(await withNamesFlushed(await write(true, false)))).toBe('1');
});

async function cutInMidRun(site) {
  let isOver = false;
  const client = async (kind) => {
    while (!isOver) await site.ask(kind);
  };
  const clients = KINDS.map(client);
  const hasEachKind = () =>
    KINDS.every((kind) => [...site.checks.keys()].some((name) => name.startsWith(kind)));
  await Promise.race([
    eventually(() => site.checks.size >= 60 && hasEachKind(), 120_000),
    ...clients,
  ]).finally(() => (isOver = true));
  return site.cutPower(clients);
}

it(`keeps every promise through ${CUTS} power cuts in mid-run`, async () => {
  const site = await startSite(true);
  for (let cut = 0; cut < CUTS; cut++) {
    expect(await cutInMidRun(site)).toEqual([]);
    // Also a file that nobody was told of is whole, or not there.
    for (const key of site.disk.saved()) {
      const name = key.replace(/^.*\/| \(\d+\)$/g, '');
      expect([key, sha(site.disk.read(key))]).toEqual([key, sha(contentOf(name))]);
      fs.rmSync(`${site.disk.dir}/${key}`);
    }
  }
}, 1_200_000);

it('breaks promises in the same run without fsync', async () => {
  const broken = await cutInMidRun(await startSite(false));
  expect(broken.length).toBeGreaterThan(0);
}, 300_000);

it('can find the file that an undo had moved aside when the power went', async () => {
  const disk = powerDisk();
  const folders = new DiskFolders(disk.dir, `${disk.dir}/.tmp`);
  const storage = new DiskStorage(folders, true);
  const destination = { dir: '', folders: [], name: 'a', overwrite: false, isUndoable: true };
  const { undo } = await storage.publish(Buffer.from('data'), 4, destination);
  intercept(fsPromises, 'rename', async (rename, from, to) => {
    await rename(from, to);
    // Another request's flush carries the new name to the disk.
    await flushFolder(disk.dir);
    disk.cut();
  });
  await undo().catch(() => {});
  disk.restore();
  expect(disk.saved()).toEqual([expect.stringMatching(/staging$/)]);
  await storage.sweep(Date.now() + 1000, async () => false);
  expect(disk.saved()).toEqual([]);
});
