import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { Controller, Post, Res } from '@nestjs/common';
import contentDisposition from 'content-disposition';
import iconv from 'iconv-lite';
import { DownloadService } from '../../lib/index.js';
import { startApp } from '../support/app.js';
import { sending, startWithFiles } from '../support/downloads.js';
import { has } from '../support/capabilities.js';
import {
  bytesOf,
  cleanUp,
  eventually,
  MiB,
  openFilesUnder,
  scratch,
  writeTree,
} from '../support/files.js';
import { request, startDownload } from '../support/http.js';

afterEach(cleanUp);

describe.each([
  ['a file', {}],
  ['a buffer', sending(() => Buffer.from('0123456789'))],
])('%s', (_, extras) => {
  it.each([
    ['bytes=2-4', 206, '234', 'bytes 2-4/10'],
    ['bytes=7-', 206, '789', 'bytes 7-9/10'],
    ['bytes=-2', 206, '89', 'bytes 8-9/10'],
    ['bytes=-99', 206, '0123456789', 'bytes 0-9/10'],
    ['bytes=10-', 416, expect.stringContaining('10 bytes'), 'bytes */10'],
    ['bytes=0-1,4-5', 200, '0123456789', undefined],
    ['bytes=5-2', 200, '0123456789', undefined],
    ['lines=1-2', 200, '0123456789', undefined],
  ])('answers %s with %i', async (range, status, text, contentRange) => {
    const reply = await (await startWithFiles({ a: '0123456789' }, {}, extras)).get('a', { range });
    expect([reply.status, reply.text, reply.headers['content-range']]).toEqual([
      status,
      text,
      contentRange,
    ]);
  });

  it('follows If-Range and If-None-Match, and the cache and ranges options', async () => {
    const app = await startWithFiles({ a: '0123456789' }, {}, extras);
    const { etag } = (await app.get('a')).headers;
    const statusOf = async (headers, options?) => (await app.get('a', headers, options)).status;
    expect(await statusOf({ range: 'bytes=1-', 'if-range': etag })).toBe(206);
    expect(await statusOf({ range: 'bytes=1-', 'if-range': `W/${etag}` })).toBe(200);
    expect(await statusOf({ 'if-none-match': etag, 'cache-control': 'no-cache' })).toBe(304);
    const plain = await app.get(
      'a',
      { range: 'bytes=1-', 'if-none-match': etag },
      { ranges: false, cache: false },
    );
    expect([plain.status, plain.headers['accept-ranges'], plain.headers['cache-control']]).toEqual([
      200,
      undefined,
      'no-store, no-transform',
    ]);
  });
});

it('sends all of a file that has changed since If-Range', async () => {
  const app = await startWithFiles({ a: 'old' });
  const { etag, 'last-modified': date } = (await app.get('a')).headers;
  expect((await app.get('a', { 'if-modified-since': date })).status).toBe(304);
  writeTree(app.dir, { a: 'new' });
  fs.utimesSync(`${app.dir}/a`, 1, 1);
  expect(await app.get('a', { range: 'bytes=1-', 'if-range': etag })).toMatchObject({
    status: 200,
    text: 'new',
  });
});

describe('preconditions', () => {
  const DATE = 'Sun, 06 Nov 1994 08:49:37 GMT';
  const EARLIER = 'Sun, 06 Nov 1994 08:49:36 GMT';

  /** Each case is a request's headers, with TAG for the ETag, and the status that is due. */
  async function expectStatuses(url, cases, method = 'GET') {
    const { etag } = (await request(url, { method })).headers;
    const found = [];
    for (const [given] of cases) {
      const entries = Object.entries<string>(given);
      const headers = Object.fromEntries(entries.map(([n, v]) => [n, v.replace('TAG', etag)]));
      found.push([given, (await request(url, { method, headers })).status]);
    }
    expect(found).toEqual(cases);
  }

  async function startDated() {
    const app = await startWithFiles({ a: '0123456789' }, {}, { controllers: [ByPost] });
    const date = new Date(Date.parse(DATE) + 600);
    fs.utimesSync(`${app.dir}/a`, date, date);
    return app;
  }

  @Controller()
  class ByPost {
    constructor(private readonly downloads: DownloadService) {}

    @Post('by-post')
    send(@Res() res) {
      return this.downloads.send(res, 'a');
    }
  }

  const BY_TAG = [
    [{ 'if-match': 'TAG', range: 'bytes=1-' }, 206],
    [{ 'if-match': '"stale"', range: 'bytes=1-' }, 412],
    [{ 'if-match': '"stale"', range: 'bytes=99-' }, 412],
    [{ 'if-match': '"a,b" ,, TAG' }, 200],
    [{ 'if-match': 'W/TAG' }, 412],
    [{ 'if-match': '*' }, 200],
    [{ 'if-match': '"*"' }, 412],
    [{ 'if-match': '"stale"', 'if-none-match': 'TAG' }, 412],
    [{ 'if-match': 'TAG', 'if-none-match': 'TAG' }, 304],
    [{ 'if-none-match': '"a", W/TAG', range: 'bytes=1-' }, 304],
    [{ 'if-none-match': '*' }, 304],
    [{ 'if-none-match': '"stale"' }, 200],
    [{ 'if-range': '"stale"', range: 'bytes=99-' }, 200],
    [{ 'if-range': '*', range: 'bytes=1-' }, 200],
  ];

  it.each(['GET', 'HEAD'])('hold for a %s of a key', async (method) => {
    const byDate = [
      [{ 'if-unmodified-since': DATE }, 200],
      [{ 'if-unmodified-since': EARLIER, range: 'bytes=1-' }, 412],
      [{ 'if-unmodified-since': 'Sunday, 06-Nov-94 08:49:36 GMT' }, 412],
      [{ 'if-unmodified-since': 'Sun Nov  6 08:49:36 1994' }, 412],
      [{ 'if-unmodified-since': EARLIER, 'if-match': 'TAG' }, 200],
      [{ 'if-unmodified-since': EARLIER, 'if-none-match': 'TAG' }, 412],
      [{ 'if-unmodified-since': '1990' }, 200],
      [{ 'if-unmodified-since': 'Sat, 31 Feb 1990 00:00:00 GMT' }, 200],
      [{ 'if-unmodified-since': `${EARLIER}, ${EARLIER}` }, 200],
      [{ 'if-modified-since': DATE }, 304],
      [{ 'if-modified-since': 'Sun Nov  6 08:49:37 1994' }, 304],
      [{ 'if-modified-since': 'Wednesday, 01-Jan-25 00:00:00 GMT' }, 304],
      [{ 'if-modified-since': EARLIER }, 200],
      [{ 'if-modified-since': '2030' }, 200],
      [{ 'if-modified-since': DATE, 'if-none-match': '"stale"' }, 200],
      [{ 'if-modified-since': EARLIER, 'if-none-match': 'TAG' }, 304],
      [{ 'if-range': DATE, range: 'bytes=1-' }, 206],
      [{ 'if-range': 'Mon, 07 Nov 1994 00:00:00 GMT', range: 'bytes=1-' }, 200],
    ];
    await expectStatuses((await startDated()).downloadUrl('a'), [...BY_TAG, ...byDate], method);
  });

  it('give a POST 412 instead of 304, and come after a 404', async () => {
    const app = await startDated();
    const cases = [
      [{ 'if-none-match': 'TAG' }, 412],
      [{ 'if-modified-since': DATE }, 200],
    ];
    await expectStatuses(`${app.origin}/by-post`, cases, 'POST');
    await expectStatuses(app.downloadUrl('missing'), [[{ 'if-match': '*' }, 404]]);
  });

  it('hold for a buffer, which has no date', async () => {
    const app = await startApp(
      {},
      sending(() => Buffer.from('0123456789')),
    );
    const byDate = [[{ 'if-unmodified-since': EARLIER, 'if-modified-since': DATE }, 200]];
    await expectStatuses(app.downloadUrl(''), [...BY_TAG, ...byDate]);
  });

  it('hold for a stream, which has only the ETag that the app gives it', async () => {
    const download = (service, res, { key }) => {
      if (key) res.header('ETag', key);
      return service.send(res, Readable.from(['x']));
    };
    const app = await startApp({}, { download });
    await expectStatuses(app.downloadUrl(''), [
      [{ 'if-match': '"1"' }, 412],
      [{ 'if-match': '*', 'if-none-match': '"1"', 'if-unmodified-since': EARLIER }, 200],
      [{ 'if-none-match': '*' }, 304],
    ]);
    await expectStatuses(app.downloadUrl('"1"'), [
      [{ 'if-match': '"1"' }, 200],
      [{ 'if-none-match': '"1"' }, 304],
    ]);
    await expectStatuses(app.downloadUrl('W/"1"'), [[{ 'if-match': 'W/"1"' }, 412]]);
  });

  it('name the header that failed, and remove nothing', async () => {
    const app = await startDated();
    const reply = await app.get(
      'a',
      { 'if-match': '"stale"' },
      { removeAfter: true, cache: false },
    );
    expect(reply).toMatchObject({ status: 412, text: expect.stringContaining('If-Match') });
    expect([reply.headers['content-disposition'], app.saved()]).toEqual([undefined, ['a']]);
  });
});

it.each(['bytes=0--1', 'bytes=0-', 'bytes=5-9'])(
  'gives 200 for an empty file and %s',
  async (range) => {
    expect(await (await startWithFiles({ a: '' })).get('a', { range })).toMatchObject({
      status: 200,
      text: '',
    });
  },
);

it.each([
  ['보고서.pdf', 'download.pdf'],
  ['2024 보고서.pdf', '2024 _.pdf'],
  ['résumé.pdf', 'resume.pdf'],
  ['a "b", 50%20; c.txt', 'a _b_, 50_20; c.txt'],
])('carries the name %s whole', async (filename, fallback) => {
  const header = (await (await startWithFiles({ a: '' })).get('a', {}, { filename })).headers[
    'content-disposition'
  ];
  expect(contentDisposition.parse(header).parameters.filename).toBe(filename);
  expect(contentDisposition.parse(header.split('; filename*')[0]).parameters.filename).toBe(
    fallback,
  );
});

it('lets no name add a header', async () => {
  const reply = await (
    await startWithFiles({ a: '' })
  ).get('a', {}, { filename: 'a\r\nSet-Cookie: x\ud800' });
  expect([reply.status, reply.headers['set-cookie']]).toEqual([200, undefined]);
});

it.each([
  ['a.html', {}, 'text/html; charset=utf-8', 'sandbox'],
  ['a.svg', {}, 'image/svg+xml', 'sandbox'],
  ['a.pdf', {}, 'application/pdf', undefined],
  ['a.pdf', { contentType: 'image/png;x, text/html' }, 'image/png;x, text/html', 'sandbox'],
  ['euc-kr.txt', {}, 'text/plain', 'sandbox'],
])('opens %s inline (%j) as %s, with policy %s', async (key, options, type, policy) => {
  const app = await startWithFiles({
    [key]: iconv.encode('한글', key.startsWith('euc') ? 'cp949' : 'utf8'),
  });
  const { headers } = await app.get(key, {}, { inline: true, ...options });
  expect([headers['content-type'], headers['content-security-policy']]).toEqual([type, policy]);
  expect(headers['content-disposition']).toMatch(/^inline/);
});

it('gives 404, with no path, for whatever is not a file inside the root', async () => {
  const base = scratch();
  writeTree(base, { secret: 'x', 'store-twin/secret': 'x' });
  const app = await startWithFiles(
    { 'dir/a': 'x', '.tmp/theirs': 'x' },
    { uploadDir: `${base}/store` },
  );
  const links = {
    out: base,
    'out.txt': `${base}/store-twin/secret`,
    temp: '.tmp',
    loop: 'loop',
  };
  for (const [link, target] of has('symlinks') ? Object.entries(links) : []) {
    fs.symlinkSync(target, `${app.dir}/${link}`);
  }
  if (has('fifos')) execFileSync('mkfifo', [`${app.dir}/pipe`]);
  const keys = [
    'missing',
    '',
    'dir',
    'dir/a/b',
    '../secret',
    'dir/../../secret',
    '..\\secret',
    `${base}/secret`,
    `${app.dir}/dir/a`,
    'out/secret',
    'out.txt',
    '.tmp/theirs',
    './.tmp//theirs',
    'temp/theirs',
    'loop',
    'pipe',
    'a\0',
    'x'.repeat(5000),
  ];
  for (const key of keys) {
    const { status, type, text } = await app.get(key);
    expect([key, status, type, text.includes(base)]).toEqual([
      key,
      404,
      'text/plain; charset=utf-8',
      false,
    ]);
    expect(await app.downloads.remove(key)).toBe(false);
  }
  expect((await app.get('theirs', {}, { root: `${app.dir}/.tmp` })).status).toBe(404);
  expect((await app.get('secret', {}, { root: '..' })).status).toBe(404);
  for (const query of ['', '?key=a&key=b'])
    expect((await request(`${app.origin}/download${query}`)).status).toBe(404);
  expect(JSON.parse((await request(`${app.origin}/list`)).text)).toEqual([
    { vindex: 'dir/a', name: 'a', size: 1 },
  ]);
});

it('serves from a root under a dot folder, another root, and a link that stays inside', async () => {
  const other = scratch();
  writeTree(other, { b: 'other' });
  const app = await startWithFiles(
    { 'sub/.a..b': 'dot' },
    { uploadDir: `${scratch()}/.data/store` },
  );
  const replies = [
    await app.get('.a..b', {}, { root: 'sub' }),
    await app.get('b', {}, { root: other }),
  ];
  expect(replies.map(({ text }) => text)).toEqual(['dot', 'other']);
  if (!has('symlinks')) return;
  fs.symlinkSync('sub/.a..b', `${app.dir}/link`);
  expect((await app.get('link')).text).toBe('dot');
});

it('removes a file only after a complete download, and closes it for a client that leaves', async () => {
  const app = await startWithFiles({ a: Buffer.alloc(64 * MiB) });
  const url = app.downloadUrl('a', { removeAfter: true });
  expect((await request(url, { method: 'HEAD' })).headers['accept-ranges']).toBeUndefined();
  await app.get('a', { range: 'bytes=1-' }, { removeAfter: true, ranges: true });
  (await startDownload(url)).destroy();
  await eventually(() => expect(openFilesUnder(app.dir)).toEqual([]));
  expect(app.saved()).toEqual(['a']);
  expect((await request(url)).bytes).toHaveLength(64 * MiB);
  await eventually(() => expect(app.saved()).toEqual([]));
  expect(app.errors).toEqual([]);
});

it('lists a tree as it is read, and closes it when the reader stops', async () => {
  const many = Object.fromEntries(Array.from({ length: 600 }, (_, id) => [`many/${id}`, '']));
  const app = await startWithFiles({ ...many, '문서/하위/가.txt': 'abc' });
  const list = async (dir) =>
    JSON.parse((await request(`${app.origin}/list?dir=${encodeURIComponent(dir)}`)).text);
  expect(await list('문서')).toEqual([{ vindex: '문서/하위/가.txt', name: '가.txt', size: 3 }]);
  expect([
    (await list('')).length,
    await list('missing'),
    await list('.tmp'),
    await list('..'),
  ]).toEqual([601, [], [], []]);

  const files = app.downloads.list('many');
  await files.next();
  for (const key of Object.keys(many)) fs.rmSync(`${app.dir}/${key}`);
  expect((await Readable.from(files).toArray()).length).toBeLessThan(100);
  writeTree(app.dir, many);
  await Readable.from(app.downloads.list()).take(1).toArray();
  await eventually(() => expect(openFilesUnder(app.dir)).toEqual([]));
});

it('removes neither a small file that was dropped unread, nor a newer file of the name', async () => {
  const app = await startWithFiles({
    small: bytesOf(MiB),
    large: Buffer.alloc(32 * MiB),
    newer: 'new',
  });
  const dropped = await startDownload(app.downloadUrl('small', { removeAfter: true }));
  const slow = await startDownload(app.downloadUrl('large', { removeAfter: true }));
  await sleep(200);
  dropped.destroy();
  fs.renameSync(`${app.dir}/large`, `${scratch()}/older`);
  fs.renameSync(`${app.dir}/newer`, `${app.dir}/large`);
  await slow.toArray();
  await sleep(200);
  expect(app.saved()).toEqual(['large', 'small']);
});

// Only Linux takes such a name.
(process.platform === 'linux' ? it : it.skip)(
  'tells of a name on disk that is not UTF-8, rather than leave it out of a zip',
  async () => {
    const app = await startWithFiles({ a: '' });
    fs.writeFileSync(
      Buffer.concat([Buffer.from(`${app.dir}/`), iconv.encode('한글', 'cp949')]),
      '',
    );
    expect([
      (await Readable.from(app.downloads.list()).toArray()).length,
      app.errors.length,
    ]).toEqual([1, 1]);
    await expect(app.zips.zip(['.']).toArray()).rejects.toThrow('name that cannot be read');
  },
);
