import path from 'node:path';
import { randomId } from '../../../lib/common/ids.js';
import { DiskState } from '../../../lib/state/disk/disk-state.js';
import { cleanUp, filesUnder, scratch } from '../../support/files.js';
import { askForZip, request } from '../../support/http.js';
import { startNode } from '../../support/node.js';
import { buildLastRelease } from '../../support/release.js';
import { Exts } from '../../support/x5.js';
import { zipTexts } from '../../support/zip.js';

afterEach(cleanUp);

let build;
beforeAll(() => void (build = buildLastRelease()), 240_000);

it.each([true, false])('takes turns with 0.3 on a record written with flush: %s', async (flush) => {
  const released = await import(path.resolve(build, 'lib/storage/disk/disk-state.js'));
  const [dir, id] = [scratch(), randomId()];
  const [state, old] = [new DiskState(dir, true), new released.DiskState(dir, true)];
  const content = { value: 'a', lease: '', expiresAt: 1 };
  await state.swap('link', id, undefined, { ...content, flush });

  // Zip links and quotas write back a lease that they have read.
  for (const change of [{}, { lease: 'sent' }, { lease: '' }, { value: 'b' }]) {
    const seen = await old.read('link', id);
    await old.swap('link', id, seen, { ...seen, ...change });
    const current = await state.read('link', id);
    expect(current).toMatchObject(Object.assign(content, change));
    await state.swap('link', id, current, { ...content, flush });
  }
  expect(await old.remove('link', id, await old.read('link', id))).toBe(true);
  expect(filesUnder(dir)).toEqual([]);
});

it('shares its secret and its zip links with a process of 0.3', async () => {
  const options = { uploadDir: scratch() };
  const [node, old] = await Promise.all([startNode(options), startNode(options, { build })]);
  const exts = new Exts(node.url, 'a', Buffer.from('data'));
  await exts.prepare();
  await exts.block(2);
  expect((await exts.fork({ url: old.url }).block(2)).text).toBe('a');

  for (const [maker, server] of [
    [node, old],
    [old, node],
  ]) {
    const link = (await askForZip(`${maker.origin}/dext/compress`, ['a'])).text;
    const zip = await request(link.replace(maker.origin, server.origin));
    expect([zipTexts(zip.bytes), (await request(link)).status]).toEqual([{ a: 'data' }, 404]);
  }
});
