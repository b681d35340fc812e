import { once } from 'node:events';
import fs from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { ForbiddenException, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { CompressService, DextUploadModule } from '../../lib/index.js';
import { startWithZips } from '../support/downloads.js';
import { has } from '../support/capabilities.js';
import {
  bytesOf,
  cleanUp,
  defer,
  eventually,
  MiB,
  openFilesUnder,
  scratch,
  sha,
  writeTree,
} from '../support/files.js';
import { askForZip, post, request, startDownload } from '../support/http.js';
import { readZip, zipTexts } from '../support/zip.js';

afterEach(cleanUp);

const LARGE = { 'large.jpg': bytesOf(48 * MiB), 'small.txt': 'x' };

it('lets a link expire', async () => {
  const link = await (await startWithZips({ a: '' }, { linkTtlMs: 50 })).linkTo('a');
  await sleep(80);
  expect(await request(link)).toMatchObject({
    status: 404,
    text: expect.stringContaining('expired'),
  });
});

it.each([
  ['DEXTUploadX5_VIndexes=a,missing.txt', 404, 'missing.txt'],
  ['DEXTUploadX5_VIndexes=../a', 404, 'not found'],
  ['DEXTUploadX5_VIndexes=.tmp', 404, 'not found'],
  ['DEXTUploadX5_VIndexes=private', 403, 'Not yours'],
  ['DEXTUploadX5_VIndexes=', 400, 'is empty'],
  ['DEXTUploadX5_VIndexes=%25zz', 400, 'percent escape'],
  ['other=1', 400, 'must be sent'],
  ['DEXTUploadX5_VIndexes=a,a,a', 413, 'at most 2'],
  ['DEXTUploadX5_VIndexes=a,dir', 413, 'at most 2'],
])('refuses %s with %i', async (body, status, cause) => {
  const resolve = (keys) =>
    keys[0] === 'private' ? Promise.reject(new ForbiddenException('Not yours')) : keys;
  const app = await startWithZips({ a: '', 'dir/1': '', 'dir/2': '' }, { resolve, maxEntries: 2 });
  const reply = await post(app.zipUrl, body, {
    'content-type': 'application/x-www-form-urlencoded',
  });
  expect(reply).toMatchObject({
    status,
    type: 'text/plain; charset=utf-8',
    text: expect.stringContaining(cause),
  });
});

it('names entries safely and apart, and keeps trees', async () => {
  const odd = has('posixNames') ? 'top/back\\slash' : 'top/back_slash';
  const app = await startWithZips({ a: 'x', 'top/sub/f': 'y', [odd]: 'z' });
  fs.mkdirSync(`${app.dir}/top/empty`);
  if (has('symlinks')) fs.symlinkSync(scratch(), `${app.dir}/top/outside`);
  const names = [
    'Doc.TXT',
    'doc.txt',
    'doc (1).txt',
    '../../C:\\aux.txt',
    '/한글'.normalize('NFD'),
    'what?.',
    'TOP',
  ];
  const zip = await buffer(
    app.zips.zip([
      'top',
      ...names.map((name) => ({ key: 'a', name })),
      { key: 'top/sub', name: 'Top/Sub' },
    ]),
  );
  expect(Object.keys(zipTexts(zip)).sort()).toEqual(
    [
      'top/back_slash',
      'top/empty/',
      'top/sub/f',
      'Doc.TXT',
      'doc (1).txt',
      'doc (1) (1).txt',
      'C_/_aux.txt',
      '한글',
      'what_',
      'TOP (1)',
      'top/sub/f (1)',
    ].sort(),
  );
  await expect(buffer(app.zips.zip(['missing']))).rejects.toMatchObject({ code: 'FILE_NOT_FOUND' });
});

it('deflates what gains by it, whatever its name, and also within a file', async () => {
  const text = (size) => Buffer.alloc(size, '가나다 abc\n');
  const files = {
    'export.pdf': text(MiB + 1),
    'long.bin': bytesOf(9 * MiB),
    'mixed.tar': Buffer.concat([bytesOf(2 * MiB), text(3 * MiB), bytesOf(MiB)]),
    'noise.txt': bytesOf(3 * MiB),
    'photo.jpg': Buffer.concat([Buffer.alloc(30_000), bytesOf(2 * MiB)]),
    'small.xlsx': text(300),
  };
  const app = await startWithZips(files);
  const entries = readZip(await buffer(app.zips.zip(['.'])));
  expect(entries.map(({ bytes }) => sha(bytes))).toEqual(Object.values(files).map(sha));
  expect(
    entries.map(({ isStored, packedSize, bytes }) => [
      isStored,
      Math.round((2 * packedSize) / bytes.length) / 2,
    ]),
  ).toEqual([
    [false, 0],
    [false, 1],
    [false, 0.5],
    [true, 1],
    [true, 1],
    [false, 0],
  ]);
});

it('keeps every byte while its memory is used again, also for a client that pauses', async () => {
  // Lines that recur out of step with the slices, so that each slice leans on the one before.
  const text = (size, seed) => Buffer.alloc(size, bytesOf(5003, seed).toString('hex'));
  const files = Object.fromEntries(
    Array.from({ length: 12 }, (_, id) => {
      const size = (id % 5) * MiB + 200_000 * (id + 1);
      return [`${10 + id}.bin`, id % 3 ? bytesOf(size, id) : text(size + 4 * MiB, id)];
    }),
  );
  const app = await startWithZips(files);
  const chunks = [];
  for await (const chunk of await startDownload(await app.linkTo('.'))) {
    if (chunks.push(chunk) % 40 === 1) await sleep(20);
  }
  const entries = readZip(Buffer.concat(chunks));
  expect(entries.map(({ bytes }) => sha(bytes))).toEqual(Object.values(files).map(sha));
});

describe('an entry with a root', () => {
  async function startWithRoots() {
    const outside = scratch();
    writeTree(outside, { 'a.txt': 'outside', 'dir/b.txt': 'b', 'in/c.txt': 'c' });
    const resolve = (keys) => [
      ...keys.map((key) => ({ key, root: outside })),
      { key: 'a.txt', root: 'sub', name: 'sub.txt' },
      { key: 'a.txt', name: 'plain.txt' },
    ];
    return {
      outside,
      app: await startWithZips({ 'a.txt': 'saved', 'sub/a.txt': 'sub' }, { resolve }),
    };
  }

  it('is found there, also through a link', async () => {
    const { app } = await startWithRoots();
    const link = await app.linkTo('a.txt', 'dir');
    expect(zipTexts((await request(link)).bytes)).toEqual({
      'a.txt': 'outside',
      'dir/b.txt': 'b',
      'sub.txt': 'sub',
      'plain.txt': 'saved',
    });
  });

  it('is stored without a key, which a node of format 1 would look up among the saved files', async () => {
    const { app } = await startWithRoots();
    await app.linkTo('a.txt');
    const record = app.leftovers().find((name) => name.endsWith('.json'));
    const { version, entries } = JSON.parse(app.read(`.tmp/${record}`));
    expect([version, entries.map(({ key }) => key)]).toEqual([2, [undefined, undefined, 'a.txt']]);
  });

  it('cannot leave it, nor reach temporary storage', async () => {
    const { app, outside } = await startWithRoots();
    writeTree(app.dir, { '.tmp/held': 'x' });
    if (has('symlinks')) fs.symlinkSync(`${outside}/a.txt`, `${outside}/in/link`);
    for (const entry of [
      { key: '../a.txt', root: `${outside}/in` },
      { key: 'link', root: `${outside}/in` },
      { key: 'a.txt', root: 'sub/..' },
      { key: 'held', root: `${app.dir}/.tmp` },
    ]) {
      await expect(buffer(app.zips.zip([entry]))).rejects.toMatchObject({ code: 'FILE_NOT_FOUND' });
    }
  });

  it('cannot come from a vindex, a field or the query', async () => {
    const root = scratch();
    writeTree(root, { a: 'outside' });
    const app = await startWithZips({ a: 'saved' });
    expect((await askForZip(app.zipUrl, [JSON.stringify({ key: 'a', root })])).status).toBe(404);
    const type = { 'content-type': 'application/json' };
    const asJson = JSON.stringify({ DEXTUploadX5_VIndexes: [{ key: 'a', root }] });
    expect((await post(app.zipUrl, asJson, type)).status).toBe(400);
    const withField = JSON.stringify({ DEXTUploadX5_VIndexes: 'a', root });
    const link = (await post(`${app.zipUrl}?root=${root}`, withField, type)).text;
    expect(zipTexts((await request(`${link}&root=${root}`)).bytes)).toEqual({ a: 'saved' });
  });
});

it('follows preconditions without using the link up', async () => {
  const app = await startWithZips({ a: 'x' });
  const link = await app.linkTo('a');
  const statusOf = async (headers) => (await request(link, { headers })).status;
  expect(await statusOf({ 'if-match': '"a"' })).toBe(412);
  expect(await statusOf({ 'if-none-match': '*' })).toBe(304);
  fs.rmSync(`${app.dir}/a`);
  expect(await statusOf({ 'if-match': '"a"' })).toBe(404);
  writeTree(app.dir, { a: 'x' });
  const date = new Date(0).toUTCString();
  expect(await statusOf({ 'if-match': '*', 'if-modified-since': date, range: 'bytes=1-' })).toBe(
    200,
  );
});

it('opens one source at a time, waits for a slow client, and stops when it leaves', async () => {
  const files = Object.fromEntries(
    Array.from({ length: 200 }, (_, id) => [`${id}.jpg`, bytesOf(MiB / 4)]),
  );
  const app = await startWithZips(files, { maxConcurrent: 1 });
  const link = await app.linkTo('.');
  const download = await startDownload(link);
  for (let count = 0; count < 50; count++) {
    expect(openFilesUnder(app.dir).length).toBeLessThanOrEqual(1);
    await sleep(10);
  }
  // The first is still being built, since its client reads nothing.
  expect(await request(link)).toMatchObject({
    status: 503,
    text: expect.stringContaining('limit of 1 zips'),
  });
  expect(app.tempBytes()).toEqual([]);

  download.destroy();
  await eventually(() => expect(openFilesUnder(app.dir)).toEqual([]));
  await eventually(async () => expect(readZip((await request(link)).bytes)).toHaveLength(200));
  expect(app.errors).toEqual([]);
});

it.each([
  ['disappears', (dir) => fs.rmSync(`${dir}/small.txt`)],
  ['shrinks', (dir) => fs.truncateSync(`${dir}/large.jpg`)],
])('breaks the connection if a source %s, and keeps the link', async (_, damage) => {
  const app = await startWithZips(LARGE);
  const link = await app.linkTo(...Object.keys(LARGE));
  const download = await startDownload(link);
  damage(app.dir);
  await expect(download.toArray()).rejects.toMatchObject({ code: 'ECONNRESET' });
  await eventually(() => expect(openFilesUnder(app.dir)).toEqual([]));
  writeTree(app.dir, LARGE);
  expect(readZip((await request(link)).bytes).map(({ name }) => name)).toEqual(app.saved());
});

it('takes the slot and the file back from a zip that nobody reads', async () => {
  const app = await startWithZips(LARGE, { maxConcurrent: 1, idleTimeoutMs: 300 });
  const abandoned = app.zips.zip(['.']);
  await once(abandoned, 'readable');
  await eventually(() => expect(openFilesUnder(app.dir)).toEqual([]));
  await eventually(async () =>
    expect(readZip(await buffer(app.zips.zip(['small.txt'])))).toHaveLength(1),
  );
  await expect(buffer(abandoned)).rejects.toThrow('unread');
});

describe('a zip link', () => {
  it('shows no key or root in its 404 once a file is gone', async () => {
    const resolve = () => [{ key: 'private-key', root: 'private-root' }];
    const app = await startWithZips({ 'private-root/private-key': 'x' }, { resolve });
    const link = await app.linkTo('a');
    fs.rmSync(`${app.dir}/private-root/private-key`);
    for (const headers of [{}, { 'if-match': '*' }, { accept: 'application/json' }]) {
      const { status, text } = await request(link, { headers });
      expect([status, text.includes('private'), text]).toEqual([
        404,
        false,
        expect.stringContaining('File not found'),
      ]);
    }
  });

  it('lets a worker without HTTP make one, given publicUrl with the global prefix', async () => {
    const configure = (nest) => nest.setGlobalPrefix('api');
    const app = await startWithZips({ a: 'x' }, {}, { configure });
    const linkBy = async (publicUrl) => {
      const compress = { resolve: () => [], publicUrl };
      @Module({ imports: [DextUploadModule.forRoot({ uploadDir: app.dir, compress })] })
      class Worker {}
      const worker = await NestFactory.createApplicationContext(Worker, { logger: false });
      defer(() => worker.close());
      return worker.get(CompressService).createLink(['a']);
    };
    expect(zipTexts((await request(await linkBy(`${app.origin}/api`))).bytes)).toEqual({ a: 'x' });
    await expect(linkBy(undefined)).rejects.toThrow('set the option compress.publicUrl');
  });
});
