import { once } from 'node:events';
import fs from 'node:fs';
import http2 from 'node:http2';
import { PassThrough } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { StreamableFile } from '@nestjs/common';
import { startApp } from '../support/app.js';
import {
  bytesOf,
  cleanUp,
  defer,
  eventually,
  MiB,
  openFilesUnder,
  sha,
  writeTree,
} from '../support/files.js';
import { file, form, FORM_TYPE } from '../support/http.js';
import { BYTES_TYPE } from '../support/tus.js';
import { Exts } from '../support/x5.js';
import { zipTexts } from '../support/zip.js';

afterEach(cleanUp);

async function start(options = {}, extras = {}) {
  const app = await startApp(
    { compress: { resolve: (keys) => keys }, ...options },
    { adapter: 'fastify', adapterOptions: { http2: true }, ...extras },
  );
  const session = http2.connect(app.origin);
  defer(() => session.destroy());
  const open = (method, url, headers = {}) =>
    session.request({ ':method': method, ':path': url.replace(app.origin, ''), ...headers });
  // No Content-Length, as HTTP/2 allows.
  async function send(method, url, body?, sent = {}) {
    const stream = open(method, url, sent);
    if (stream.writable) stream.end(body);
    const [[headers], bytes] = await Promise.all([once(stream, 'response'), buffer(stream)]);
    return { status: headers[':status'], headers, bytes, text: String(bytes) };
  }
  const post = (body) => send('POST', '/upload', body, { 'content-type': FORM_TYPE });
  const linkTo = async (key) => {
    const type = { 'content-type': 'application/x-www-form-urlencoded' };
    return (await send('POST', '/dext/compress', `DEXTUploadX5_VIndexes=${key}`, type)).text;
  };
  return { ...app, open, send, post, linkTo };
}

it('takes a form and EXTS, and gives the kept reply again', async () => {
  const app = await start();
  const bytes = bytesOf(MiB);
  expect(await app.post(form(file('f', 'a', bytes)))).toMatchObject({ status: 200, text: 'a' });

  const exts = new Exts('', 'b', bytes);
  const keyOf = async (body) => /key=([\w-]+)/.exec((await app.post(body)).text)[1];
  exts.key = await keyOf(form(exts.actionField('preparing')));
  Object.assign(exts, { key: await keyOf(exts.blockBody(1000)), offset: 1000 });
  const sendLast = async () => (await app.post(exts.blockBody(MiB))).text;
  expect([await sendLast(), await sendLast()]).toEqual(['b', 'b']);
  expect([app.saved(), sha(app.read('a')), sha(app.read('b'))]).toEqual([
    ['a', 'b'],
    sha(bytes),
    sha(bytes),
  ]);
  expect([app.tempBytes(), app.errors]).toEqual([[], []]);
});

it('takes tus', async () => {
  const app = await start({ tus: true });
  const tus = { 'tus-resumable': '1.0.0' };
  const creation = { ...tus, 'upload-length': '4', 'upload-metadata': `filename ${btoa('a')}` };
  const { location } = (await app.send('POST', '/upload', undefined, creation)).headers;
  expect(location).toContain(`${app.url}/`);
  const patch = { ...tus, 'content-type': 'application/offset+octet-stream', 'upload-offset': '0' };
  expect(await app.send('PATCH', location, 'data', patch)).toMatchObject({
    status: 200,
    text: 'a',
  });
  expect((await app.send('HEAD', location, undefined, tus)).headers['upload-offset']).toBe('4');
});

it('refuses a large form early, and keeps nothing of one that is cut off', async () => {
  const app = await start({ limits: { fileSize: MiB } });
  expect((await app.post(form(file('f', 'a', bytesOf(4 * MiB))))).status).toBe(413);

  const stream = app.open('POST', '/upload', { 'content-type': FORM_TYPE }).on('error', () => {});
  stream.write(form(file('f', 'a', bytesOf(1000))).subarray(0, 900));
  await eventually(() => app.tempBytes().length === 1);
  stream.destroy(new Error('cut'));
  await eventually(() => expect(app.tempBytes()).toEqual([]));
  expect(app.calls).toEqual([]);
});

it('takes a body without bytes for an empty form, unless it was cancelled', async () => {
  let begun = 0;
  const app = await start({ limits: () => (begun++, {}) });
  const stream = app.open('POST', '/upload', { 'content-type': FORM_TYPE }).on('error', () => {});
  await eventually(() => begun === 1);
  stream.destroy(new Error('cut'));
  await app.post(form(file('f', 'a')));
  expect((await app.post(undefined)).status).toBe(200);
  expect(app.calls.map(({ files }) => files.length)).toEqual([1, 0]);
});

it('serves a range, a large file and a link that works once', async () => {
  const app = await start();
  const bytes = bytesOf(3 * MiB);
  writeTree(app.dir, { a: 'data', large: bytes });
  const range = await app.send('GET', app.downloadUrl('a'), undefined, { range: 'bytes=2-' });
  expect(range).toMatchObject({ status: 206, text: 'ta' });
  expect(sha((await app.send('GET', app.downloadUrl('large'))).bytes)).toBe(sha(bytes));
  const link = await app.linkTo('a');
  expect(link).toContain(`${app.zipUrl}?`);
  expect(zipTexts((await app.send('GET', link)).bytes)).toEqual({ a: 'data' });
  expect((await app.send('GET', link)).status).toBe(404);
  await eventually(() => expect(app.leftovers()).toEqual([]));
});

it('keeps the link of a zip that the client cancels, and closes its file', async () => {
  const app = await start();
  writeTree(app.dir, { 'a.jpg': bytesOf(12 * MiB) });
  const link = await app.linkTo('a.jpg');
  const stream = app.open('GET', link);
  await once(stream, 'response');
  stream.close(http2.constants.NGHTTP2_CANCEL);
  await eventually(() => expect(openFilesUnder(app.dir)).toEqual([]));
  expect((await app.send('GET', link)).status).toBe(200);
});

it('breaks the stream if a file shrinks while it is sent', async () => {
  const app = await start();
  writeTree(app.dir, { a: Buffer.alloc(16 * MiB) });
  const stream = app.open('GET', app.downloadUrl('a'));
  await once(stream, 'response');
  fs.truncateSync(`${app.dir}/a`);
  await expect(buffer(stream)).rejects.toThrow('NGHTTP2_INTERNAL_ERROR');
});

it('answers a HEAD of an unknown tus upload with 404', async () => {
  const app = await start({ tus: true });
  const reply = await app.send('HEAD', '/upload/dext-tus/none', undefined, {
    'tus-resumable': '1.0.0',
  });
  expect(reply.status).toBe(404);
});

it('keeps nothing of a tus POST that is cancelled, whose URL nobody has heard', async () => {
  const app = await start({ tus: true });
  const headers = { 'tus-resumable': '1.0.0', 'upload-length': '9', 'content-type': BYTES_TYPE };
  const stream = app.open('POST', '/upload', headers).on('error', () => {});
  stream.write('data');
  await eventually(() => app.tempBytes().length === 1);
  stream.destroy(new Error('cut'));
  await eventually(() => expect(app.tempBytes()).toEqual([]));
});

it('removes the files of a client that left while a handler ran whose reply never ends', async () => {
  const handler = async (_files, _body, _req, res) => {
    stream.destroy(new Error('cut'));
    await once(res.raw, 'close');
    return new StreamableFile(new PassThrough());
  };
  const app = await start({}, { handler });
  const stream = app.open('POST', '/upload', { 'content-type': FORM_TYPE }).on('error', () => {});
  stream.end(form(file('f', 'a', 'data')));
  await eventually(() => app.calls.length === 1);
  await eventually(() => expect(app.tempBytes()).toEqual([]));
});
