import { once } from 'node:events';
import http2 from 'node:http2';
import { HttpException } from '@nestjs/common';
import { parseMetadata } from '../../lib/tus/metadata.js';
import { saveAll, startApp } from '../support/app.js';
import { bytesOf, cleanUp, defer } from '../support/files.js';
import { request } from '../support/http.js';
import { startTusJs } from '../support/tus-js.js';
import { encodeMetadata, Tus } from '../support/tus.js';

afterEach(cleanUp);

const BYTES = bytesOf(100);

async function start(options = {}, extras = {}) {
  const app = await startApp({ tus: true, ...options }, extras);
  return { app, tus: new Tus(app.url, 'f.bin', BYTES) };
}

describe('a final refusal', () => {
  describe.each([409, 423])('with %i', (status) => {
    it.each(['handler', 'beforeUpload', 'afterUpload'])('by %s is not retried', async (who) => {
      let runs = 0;
      const refuse = () => (runs++, Promise.reject(new HttpException('Taken', status)));
      const { app } = await (who === 'handler'
        ? start({}, { handler: refuse })
        : start({ [who]: refuse }));
      const { originalResponse } = await startTusJs(app.url, BYTES, {}).done.catch((e) => e);
      expect([originalResponse.getStatus(), originalResponse.getBody()]).toEqual([422, 'Taken']);
      expect([runs, app.tempBytes()]).toEqual([1, []]);
    });
  });

  it('is also a save under a name that a file has', async () => {
    const { app, tus } = await start();
    await tus.upload();
    const below = new Tus(app.url, 'a', BYTES, { metadata: { relativePath: 'f.bin/a' } });
    expect((await below.upload()).status).toBe(422);
  });
});

describe("the handler's reply", () => {
  it("is left to the GET under 'strict'", async () => {
    const { tus } = await start({ tus: 'strict' }, { handler: () => ({ id: 7 }) });
    const empty = { status: 204, text: '', headers: { 'upload-offset': '100' } };
    expect(await tus.upload()).toMatchObject(empty);
    expect(await tus.fork({ offset: 99 }).patch()).toMatchObject(empty);
    const kept = { status: 200, text: '{"id":7}', type: expect.stringContaining('json') };
    expect(await request(tus.location)).toMatchObject(kept);
  });

  it("is left to the GET under 'strict' over HTTP/2 too", async () => {
    const { app, tus } = await start(
      { tus: 'strict' },
      { adapter: 'fastify', adapterOptions: { http2: true } },
    );
    const session = http2.connect(app.origin);
    defer(() => session.destroy());
    const send = async (method, url, headers = {}, body?) => {
      const head = { ':method': method, ':path': new URL(url).pathname, 'tus-resumable': '1.0.0' };
      const stream = session.request({ ...head, ...headers }).end(body);
      const [reply] = await once(stream, 'response');
      return { ...reply, text: (await stream.toArray()).join('') };
    };
    const { location } = await send('POST', app.url, { 'upload-length': 100 });
    const last = await send('PATCH', location, tus.patchHeaders(BYTES), BYTES);
    expect(last).toMatchObject({ ':status': 204, 'upload-offset': '100', text: '' });
    expect([(await send('GET', location)).text, app.errors]).toEqual(['unnamed', []]);
  });

  it('is a success if it redirects, and a GET is sent on', async () => {
    const handler = (_files, _body, _req, res) => void res.status(303).header('Location', '/done');
    const { tus } = await start({}, { handler });
    const pieces = await tus.sendPieces([0, 50]);
    for (const [send, status] of [
      [() => tus.upload(), 204],
      [() => tus.create({}, BYTES), 201],
      [() => tus.join(pieces), 201],
      [() => tus.join(pieces), 201],
    ] as any) {
      expect((await send()).status).toBe(status);
      expect(tus.path).toContain('/dext-tus/');
      const kept = { status: 303, headers: { location: '/done' } };
      expect(await request(tus.location)).toMatchObject(kept);
    }
  });
});

describe('the rules', () => {
  it.each([
    [0, 413],
    [1, 201],
  ])('count a piece against limits.files of %i', async (files, status) => {
    const { tus } = await start({ limits: { files } });
    expect((await tus.create({ 'upload-concat': 'partial' })).status).toBe(status);
  });

  it.each([
    [{ fields: 1 }, { a: '' }, { a: '', b: '' }],
    [{ parts: 2 }, { a: '' }, { a: '', b: '' }],
    [{ fieldSize: 3 }, { a: '가' }, { a: '가a' }],
    [{ fieldNameSize: 2 }, { ab: '' }, { abc: '' }],
    [{ fieldArrayIndexLimit: 2 }, { 'a[2]': '' }, { 'a[3]': '' }],
  ])('hold metadata to %j', async (limits, within, over) => {
    const { tus } = await start({ multer: { limits } });
    expect((await tus.fork({ metadata: within }).create()).status).toBe(201);
    expect((await tus.fork({ metadata: over }).create()).status).toBe(413);
  });

  it.each([undefined, 'partial'])('show beforeUpload a late length (%s)', async (concat) => {
    const sizes = [];
    const beforeUpload = ({ size }) => {
      sizes.push(size);
      if (size > 50) throw new HttpException('Too large', 403);
    };
    const { app, tus } = await start({ beforeUpload });
    await tus.createDeferred({ 'upload-concat': concat });
    await tus.patch(40);
    expect((await tus.patch(60, { 'upload-length': 100 })).status).toBe(403);
    expect([sizes, app.tempBytes()]).toEqual([[undefined, 100], []]);
  });

  it('refuse gzipped bytes in a creation', async () => {
    const { app, tus } = await start();
    const { status } = await tus.create({ 'content-encoding': 'gzip' }, BYTES);
    expect([status, app.leftovers()]).toEqual([415, []]);
  });

  it.each(['a YQ==, b', 'a YQ== ,\tb ', 'a  YQ==,  b'])('take the metadata %j', (header) => {
    expect(Object.fromEntries(parseMetadata(header))).toEqual({ a: 'a', b: '' });
  });
});

describe('a join', () => {
  const named = (name) => ({ 'upload-metadata': encodeMetadata({ name }) });

  it.each(['g.bin', 'g.exe'])('as %s with a used piece leaves all pieces alone', async (name) => {
    const { app, tus } = await start({ deniedExtensions: ['exe'] });
    const [a, b] = await tus.sendPieces([0, 50]);
    await tus.join([a]);
    expect((await tus.join([a, b], named(name))).status).toBe(400);
    expect((await tus.join([a])).text).toBe('f.bin');
    expect((await tus.join([b], named('b.bin'))).status).toBe(201);
    expect([app.read('b.bin'), app.calls.length]).toEqual([BYTES.subarray(50), 2]);
  });

  it('asks again for only those pieces that a refused file has used up', async () => {
    const handler = (files) =>
      files[0].size === 50 ? Promise.reject(new HttpException('No', 400)) : saveAll(files);
    const { tus } = await start({}, { handler });
    const [a, b] = await tus.sendPieces([0, 50]);
    await tus.join([a]);
    expect((await tus.join([a, b])).status).toBe(409);
    expect([(await a.head()).status, (await b.head()).status]).toEqual([404, 200]);
    await a.create({ 'upload-concat': 'partial' });
    await a.patch();
    expect((await tus.join([a, b])).status).toBe(201);
  });

  it('that races others for its pieces wins, or leaves them to the winner', async () => {
    const { app, tus } = await start();
    for (let round = 1; round <= 3; round++) {
      const [a, b, c] = await tus.sendPieces([0, 30, 60]);
      const lists = [
        [a, b, c],
        [c, b, a],
        [b, c, a],
      ];
      const replies = await Promise.all(lists.map((list) => tus.join(list)));
      const winner = replies.findIndex(({ status }) => status === 201);
      const bytes = Buffer.concat(lists[winner].map((piece) => piece.bytes));
      expect([app.read(replies[winner].text), app.calls.length]).toEqual([bytes, round]);
    }
    expect(app.tempBytes()).toEqual([]);
  });
});
