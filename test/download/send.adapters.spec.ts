import fs from 'node:fs';
import net from 'node:net';
import { PassThrough, Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import compression from 'compression';
import { sending, startWithFiles } from '../support/downloads.js';
import { bytesOf, cleanUp, eventually, MiB, openFilesUnder, sha } from '../support/files.js';
import { request, startDownload } from '../support/http.js';

afterEach(cleanUp);

it("serves X5's multiple download: HEAD, then ranges that join up", async () => {
  const bytes = bytesOf(5 * MiB + 7);
  const app = await startWithFiles({ 'dir/a.bin': bytes });
  const head = await request(app.downloadUrl('dir/a.bin'), { method: 'HEAD' });
  expect(head).toMatchObject({
    status: 200,
    text: '',
    headers: {
      'content-length': `${bytes.length}`,
      'accept-ranges': 'bytes',
      'x-content-type-options': 'nosniff',
      'content-disposition': 'attachment; filename="a.bin"',
      'access-control-expose-headers': expect.stringContaining('Accept-Ranges'),
    },
  });
  const parts = [];
  for (let start = 0; start < bytes.length; start += 2 * MiB) {
    parts.push(
      (await app.get('dir/a.bin', { range: `bytes=${start}-${start + 2 * MiB - 1}` })).bytes,
    );
  }
  expect([sha(Buffer.concat(parts)), sha((await app.get('dir/a.bin')).bytes)]).toEqual([
    sha(bytes),
    sha(bytes),
  ]);
  await eventually(() => expect(openFilesUnder(app.dir)).toEqual([]));
});

it('leaves chunks as they were for middleware that keeps them', async () => {
  const kept = [];
  const keepChunks = (_req, res, next) => {
    const write = res.write.bind(res);
    res.write = (chunk) => (kept.push(chunk), write(chunk));
    next();
  };
  const bytes = bytesOf(4 * MiB);
  await (
    await startWithFiles({ a: bytes }, {}, { configure: (nest) => nest.use(keepChunks) })
  ).get('a');
  expect(sha(Buffer.concat(kept))).toBe(sha(bytes));
});

it('breaks the connection when a file shrinks, and goes on', async () => {
  const app = await startWithFiles({ a: Buffer.alloc(64 * MiB) });
  const download = await startDownload(app.downloadUrl('a'));
  fs.truncateSync(`${app.dir}/a`, 5);
  await expect(download.toArray()).rejects.toMatchObject({ code: 'ECONNRESET' });
  await eventually(() => expect(openFilesUnder(app.dir)).toEqual([]));
  expect((await app.get('a')).bytes).toHaveLength(5);
});

describe('a stream', () => {
  it('is sent whole, with a length if it is given', async () => {
    const app = await startWithFiles(
      {},
      {},
      sending(() => Readable.from(['한', '글'])),
    );
    expect(await app.get('', { range: 'bytes=1-' }, { filename: 'a.csv' })).toMatchObject({
      status: 200,
      text: '한글',
      type: 'text/csv',
    });
    expect((await app.get('', {}, { size: 6 })).headers['content-length']).toBe('6');
    for (const size of [5, 7])
      await expect(app.get('', {}, { size })).rejects.toMatchObject({ code: 'ECONNRESET' });
  });

  it('gives a plain 500 if it fails at once', async () => {
    const app = await startWithFiles(
      {},
      {},
      sending(() => fs.createReadStream('/no/such/file')),
    );
    const { status, text, headers } = await app.get('');
    expect([status, text.includes('such'), headers['content-disposition']]).toEqual([
      500,
      false,
      undefined,
    ]);
  });

  it('is destroyed after HEAD, and when the client leaves while it is idle', async () => {
    let stream;
    const app = await startWithFiles(
      {},
      {},
      sending(() => ((stream = new PassThrough()).write('x'), stream)),
    );
    await request(app.downloadUrl(''), { method: 'HEAD' });
    await eventually(() => expect(stream.destroyed).toBe(true));
    (await startDownload(app.downloadUrl(''))).destroy();
    await eventually(() => expect(stream.destroyed).toBe(true));
  });
});

it('sends the right bytes when a second request waits on the same connection', async () => {
  const bytes = bytesOf(20 * MiB);
  const app = await startWithFiles({ a: bytes, b: 'x' });
  const socket = net.connect(Number(new URL(app.origin).port), '127.0.0.1');
  socket.write('GET /download?key=a HTTP/1.1\r\nHost: x\r\n\r\n');
  await sleep(200);
  socket.write('GET /download?key=b HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n');
  await sleep(200);
  const all = Buffer.concat(await socket.toArray());
  const start = all.indexOf('\r\n\r\n') + 4;
  expect(sha(all.subarray(start, start + bytes.length))).toBe(sha(bytes));
});

it('checks preconditions against an ETag that the app has set on its reply', async () => {
  const download = (service, res) => service.send(res.header('ETag', '"1"'), Readable.from(['x']));
  const app = await startWithFiles({}, {}, { download });
  expect([
    await app.get('', { 'if-none-match': '"1"' }),
    await app.get('', { 'if-match': '"2"' }),
  ]).toMatchObject([{ status: 304 }, { status: 412, type: 'text/plain; charset=utf-8' }]);
});

describe('cacheControl behind compression()', () => {
  const text = 'a line of text\n'.repeat(1000);
  const configure = (nest) => nest.use(compression());

  it.each([
    ['public, max-age=60', 'public, max-age=60, no-transform'],
    ['No-Transform, max-age=60', 'No-Transform, max-age=60'],
  ])('keeps the bytes that a range and an ETag stand for, with %s', async (cacheControl, sent) => {
    const app = await startWithFiles({ 'a.txt': text }, {}, { configure });
    const get = (headers) =>
      app.get('a.txt', { 'accept-encoding': 'gzip', ...headers }, { cacheControl });
    const whole = await get({});
    const others = [{ range: 'bytes=5-9004' }, { 'if-none-match': whole.headers.etag }];
    const replies = [whole, ...(await Promise.all(others.map(get)))];
    expect(
      replies.map(({ status, text, headers }) => [
        ...[status, text],
        ...[headers['content-encoding'], headers['cache-control']],
      ]),
    ).toEqual([
      [200, text, undefined, sent],
      [206, text.slice(5, 9005), undefined, sent],
      [304, '', undefined, sent],
    ]);
  });
});
