import { once } from 'node:events';
import express from 'express';
import { createDEXTUploadX5Handler } from '../../lib/express/index.js';
import { saveAll, startApp } from '../support/app.js';
import { bytesOf, cleanUp, defer, KiB, scratch, sha, storeAt } from '../support/files.js';
import { request } from '../support/http.js';
import { BYTES_TYPE, digestOf, Tus } from '../support/tus.js';
import { SENDERS } from '../support/x5.js';

// tus 1.0, line by line. One server takes it all, so each test has a file name of its own.

const BYTES = bytesOf(100);
const DAY_MS = 24 * 60 * 60 * 1000;
const OPTIONS = { tus: true, fsync: false, limits: { fileSize: 64 * KiB, requestSize: 10 * KiB } };
const CHUNKED = { 'transfer-encoding': 'chunked' };

async function startExpress() {
  const store = storeAt(scratch());
  const onComplete = async ({ files, res }) => res.send(await saveAll(files));
  const handler = createDEXTUploadX5Handler({ ...OPTIONS, uploadDir: store.dir, onComplete });
  const server = express().use('/upload', handler).listen(0, '127.0.0.1');
  await once(server, 'listening');
  defer(() => server.close());
  return { ...store, url: `http://127.0.0.1:${server.address().port}/upload` };
}

describe.each([
  ['Nest', () => startApp(OPTIONS)],
  ['the Express handler', startExpress],
])('under %s', (_, start) => {
  let app;
  let count = 0;
  beforeAll(async () => void (app = await start()));
  afterAll(cleanUp);

  const client = (bytes = BYTES) => new Tus(app.url, `f${count++}.bin`, bytes);

  async function begin(sent = 0, create = (tus) => tus.create()) {
    const tus = client();
    expectReply(await create(tus), 201);
    if (sent > 0) expectReply(await tus.patch(sent), 204, { 'upload-offset': String(sent) });
    return tus;
  }

  /** Every reply has the version, and exposes its headers. */
  function expectReply(reply, status, headers = {}, text = '') {
    expect([reply.status, reply.text]).toEqual([status, expect.stringContaining(text)]);
    for (const [name, value] of Object.entries({ 'tus-resumable': '1.0.0', ...headers })) {
      expect([name, reply.headers[name]]).toEqual([name, value]);
    }
    const exposed = reply.headers['access-control-expose-headers'].toLowerCase().split(', ');
    const ours = Object.keys(reply.headers).filter((name) =>
      /^(location$|upload-|tus-)/.test(name),
    );
    expect(exposed).toEqual(expect.arrayContaining(ours));
  }

  function expectSaved(tus, reply, status = 200) {
    expectReply(reply, status, { 'upload-offset': String(tus.bytes.length) }, tus.name);
    expect(sha(app.read(tus.name))).toBe(sha(tus.bytes));
  }

  const expectAt = async (tus, offset, headers = {}) =>
    expectReply(await tus.head(), 200, { 'upload-offset': String(offset), ...headers });

  describe('the core', () => {
    it('describes itself to OPTIONS, which needs no version', async () => {
      expectReply(await request(app.url, { method: 'OPTIONS' }), 204, {
        'tus-version': '1.0.0',
        'tus-extension':
          'creation,creation-with-upload,creation-defer-length,expiration,checksum,termination,concatenation',
        'tus-max-size': String(64 * KiB),
        'tus-checksum-algorithm': 'sha1,sha256,sha512,md5',
      });
    });

    it.each([undefined, '0.2.2'])('answers the version %s with 412', async (version) => {
      const tus = await begin();
      tus.headers = { 'tus-resumable': version };
      for (const send of [tus.create, tus.head, tus.patch, () => tus.send('DELETE')]) {
        expectReply(await send.call(tus), 412, { 'tus-version': '1.0.0' });
      }
      await expectAt(tus.fork({ headers: {} }), 0);
    });

    it('gives the position, the length and the metadata as it was sent', async () => {
      const metadata = 'filename YS5iaW4,empty,blank ,binary /wCA';
      const tus = await begin(0, (tus) => tus.create({ 'upload-metadata': metadata }));
      await expectAt(tus, 0);
      await tus.patch(30);
      await expectAt(tus, 30, {
        'upload-length': '100',
        'upload-metadata': metadata,
        'upload-defer-length': undefined,
        'cache-control': 'no-store',
      });
    });

    it('takes a file in PATCHes, one of them empty', async () => {
      const tus = await begin(40);
      expectReply(await tus.patch(0), 204, { 'upload-offset': '40' });
      expectSaved(tus, await tus.finish(25));
      await expectAt(tus, 100, { 'upload-length': '100' });
    });

    it('survives a refused PATCH after an empty first one', async () => {
      const tus = await begin();
      await tus.patch(0);
      expectReply(await tus.patch(10, { 'upload-checksum': digestOf('other') }), 460);
      await expectAt(tus, 0);
    });

    it('does not cap a PATCH by requestSize', async () => {
      const tus = client(bytesOf(64 * KiB));
      expectSaved(tus, await tus.upload());
    });

    it.each([
      ['another type', { 'content-type': 'application/octet-stream' }, 415, 'Content-Type'],
      ['no type', { 'content-type': undefined }, 415, 'Content-Type'],
      ['JSON', { 'content-type': 'application/json' }, 415, 'Content-Type'],
      ['a form', { 'content-type': 'application/x-www-form-urlencoded' }, 415, 'Content-Type'],
      ['gzip', { 'content-encoding': 'gzip' }, 415, 'Content-Encoding'],
      ['gzip in transfer', { 'transfer-encoding': 'gzip, chunked' }, 415, 'Transfer-Encoding'],
      ['no offset', { 'upload-offset': undefined }, 400, 'Upload-Offset'],
      ['a negative offset', { 'upload-offset': -1 }, 400, 'Upload-Offset'],
      ['an offset behind', { 'upload-offset': 39 }, 409, 'Upload-Offset'],
      ['an offset ahead', { 'upload-offset': 41 }, 409, 'Upload-Offset'],
      ['another length', { 'upload-length': 99 }, 400, 'Upload-Length'],
    ])('refuses a PATCH with %s, and goes on', async (_, headers, status, text) => {
      const tus = await begin(40);
      expectReply(await tus.patch(10, headers), status, { 'upload-offset': '40' }, text);
      expectSaved(tus, await tus.finish());
    });

    it.each([{}, CHUNKED])('refuses bytes past the length, with %j', async (headers) => {
      const tus = await begin(40);
      expectReply(await tus.patch(0, headers, bytesOf(61, 'junk')), 413, {}, 'Upload-Length');
      await expectAt(tus, 40);
      expectSaved(tus, await tus.finish());
      expectReply(await tus.patch(0, headers, Buffer.of(1)), 413);
    });

    it.each([
      ['unknown', (path) => path.replace(/[^/]+$/, 'nothing')],
      ['altered', (path) => path.replace(/.{8}$/, 'AAAAAAAA')],
    ])('answers 404 for a URL that is %s', async (_, spoil) => {
      const tus = await begin(40);
      tus.path = spoil(tus.path);
      for (const send of [tus.head, tus.patch, () => tus.send('DELETE'), () => tus.send('GET')]) {
        expectReply(await send.call(tus), 404, { 'upload-offset': undefined });
      }
    });

    it('takes the method of a POST from X-HTTP-Method-Override', async () => {
      const tus = await begin();
      const as = (method, headers = {}, body?) =>
        tus.send('POST', { 'x-http-method-override': method, ...headers }, body);
      expectReply(await as('PATCH', tus.patchHeaders(BYTES), tus.next(10)), 204);
      expectReply(await as('HEAD'), 200, { 'upload-offset': '10' });
      expectReply(await tus.send('POST'), 405, { allow: 'OPTIONS, HEAD, GET, PATCH, DELETE' });
      expectReply(await tus.head({ 'x-http-method-override': 'DELETE' }), 200);
      expectReply(await as('DELETE'), 204);
      expectReply(await tus.head(), 404);
    });

    it.each(['form', 'EXTS'])('still takes a %s at the same URL', async (wire) => {
      const reply = await SENDERS[wire](app.url, `${wire}.bin`, BYTES);
      expect([reply.status, reply.headers['tus-resumable']]).toEqual([200, undefined]);
    });
  });

  describe('creation', () => {
    it("gives an absolute URL under the endpoint's, with its query", async () => {
      const { headers } = await client()
        .fork({ url: `${app.url}?a=1&b=%2F` })
        .create();
      expect(headers.location.replace(/[\w-]{92}/, 'KEY')).toBe(
        `${app.url}/dext-tus/KEY?a=1&b=%2F`,
      );
    });

    it('finishes a length of 0', async () => {
      const tus = client(Buffer.alloc(0));
      expectSaved(tus, await tus.create(), 201);
      await expectAt(tus, 0, { 'upload-length': '0' });
    });

    it.each([
      [{ 'upload-length': 64 * KiB + 1 }, 413, 'limit'],
      [{ 'upload-length': undefined }, 400, 'Upload-Length'],
      [{ 'upload-length': '' }, 400, 'Upload-Length'],
      [{ 'upload-length': '1e3' }, 400, 'Upload-Length'],
      [{ 'upload-length': '9'.repeat(20) }, 400, 'Upload-Length'],
      [{ 'upload-defer-length': 1 }, 400, 'Upload-Defer-Length'],
      [{ 'upload-defer-length': 0, 'upload-length': undefined }, 400, 'Upload-Defer-Length'],
      [{ 'upload-metadata': 'a YQ==,a Yg==' }, 400, 'Upload-Metadata'],
      [{ 'upload-metadata': 'a YQ==,' }, 400, 'Upload-Metadata'],
      [{ 'upload-metadata': 'a YQ==, Yg==' }, 400, 'Upload-Metadata'],
      [{ 'upload-metadata': 'a b.txt' }, 400, 'Upload-Metadata'],
      [{ 'upload-metadata': 'a YQ== YQ==' }, 400, 'Upload-Metadata'],
      [{ 'upload-metadata': `a${'[a]'.repeat(17)} YQ==` }, 400, 'Upload-Metadata'],
      [{ 'upload-metadata': `a ${'A'.repeat(8 * KiB)}` }, 413, 'Upload-Metadata'],
      [{ 'upload-concat': 'half' }, 400, 'Upload-Concat'],
    ])('refuses bad header %#, and stores nothing', async (headers, status, text) => {
      const before = app.leftovers();
      expectReply(await client().create(headers), status, { location: undefined }, text);
      expect(app.leftovers()).toEqual(before);
    });
  });

  describe('creation-with-upload', () => {
    it('takes the first bytes', async () => {
      const tus = client();
      expectReply(await tus.create({}, BYTES.subarray(0, 30)), 201, { 'upload-offset': '30' });
      expectSaved(tus, await tus.finish());
    });

    it('takes the whole file', async () => {
      const tus = client();
      expectSaved(tus, await tus.create({}, BYTES), 201);
      await expectAt(tus, 100);
    });

    it.each([
      [{ 'content-type': 'image/png' }, 415],
      [{ 'upload-length': 99, ...CHUNKED }, 413],
      [{ 'upload-checksum': digestOf('other') }, 460],
    ])("follows PATCH's rules on %j, and then keeps nothing", async (headers, status) => {
      const before = app.leftovers();
      expectReply(await client().create(headers, BYTES), status, { location: undefined });
      expect(app.leftovers()).toEqual(before);
    });
  });

  describe('creation-defer-length', () => {
    const deferred = (sent) => begin(sent, (tus) => tus.createDeferred());

    it('says so until a PATCH fixes the length for good', async () => {
      const tus = await deferred(40);
      await expectAt(tus, 40, { 'upload-defer-length': '1', 'upload-length': undefined });
      expectReply(await tus.patch(0, { 'upload-length': 39 }), 400, {}, 'Upload-Length');
      expectReply(await tus.patch(0, { 'upload-length': 100 }), 204);
      await expectAt(tus, 40, { 'upload-defer-length': undefined, 'upload-length': '100' });
      expectReply(await tus.patch(10, { 'upload-length': 50 }), 400, {}, 'Upload-Length');
      expectSaved(tus, await tus.patch(60, { 'upload-length': 100 }));
    });

    it.each([40, 100])(
      'finishes on the PATCH that has the length, after %i bytes',
      async (sent) => {
        const tus = await deferred(sent);
        expectSaved(tus, await tus.patch(60, { 'upload-length': 100 }));
        await expectAt(tus, 100, { 'upload-length': '100' });
      },
    );

    it.each([
      ['a length', { 'upload-length': 64 * KiB + 1 }, 0],
      ['bytes', {}, 64 * KiB],
      ['chunked bytes', CHUNKED, 64 * KiB],
    ])('gives the upload up for %s over the limit', async (_, headers, size) => {
      const tus = await deferred(1);
      expectReply(await tus.patch(0, headers, bytesOf(size)), 413, {}, 'limit');
      expectReply(await tus.head(), 404);
    });
  });

  it('expiration: dates every reply about an unfinished upload', async () => {
    const tus = client();
    const refused = () => tus.patch(1, { 'upload-offset': 7 });
    for (const send of [() => tus.create(), () => tus.patch(1), () => tus.head(), refused]) {
      const date = (await send()).headers['upload-expires'];
      expect(date).toBe(new Date(date).toUTCString());
      expect(Math.abs(Date.parse(date) - Date.now() - DAY_MS)).toBeLessThan(20_000);
    }
    expectReply(await tus.finish(), 200, { 'upload-expires': undefined });
    await expectAt(tus, 100, { 'upload-expires': undefined });
  });

  describe('checksum', () => {
    it.each(['sha1', 'sha256', 'sha512', 'md5'])('takes %s', async (algorithm) => {
      const tus = await begin(40);
      expectSaved(
        tus,
        await tus.patch(60, { 'upload-checksum': digestOf(tus.next(60), algorithm) }),
      );
    });

    it.each([
      [digestOf('other'), 460],
      ['sha1 AAAA', 460],
      ['crc99 AAAA', 400],
      ['sha1', 400],
      ['sha1 ***', 400],
    ])('counts nothing of a PATCH with %s', async (checksum, status) => {
      const tus = await begin(40);
      expectReply(
        await tus.patch(60, { 'upload-checksum': checksum }),
        status,
        {},
        'Upload-Checksum',
      );
      await expectAt(tus, 40);
      expectSaved(tus, await tus.finish());
    });
  });

  it.each([0, 40, 100])('termination: forgets an upload of which %i bytes came', async (sent) => {
    const before = app.tempBytes();
    const tus = await begin();
    await tus.patch(sent);
    expectReply(await tus.send('DELETE'), 204);
    for (const send of [tus.head, tus.patch, () => tus.send('DELETE')]) {
      expectReply(await send.call(tus), 404);
    }
    expect([app.tempBytes(), app.saved().includes(tus.name)]).toEqual([before, sent === 100]);
  });

  describe('concatenation', () => {
    it('joins pieces of any size, frees them, and says what each upload is', async () => {
      const [before, saved] = [app.tempBytes(), app.saved()];
      const tus = client();
      const pieces = await tus.sendPieces([0, 0, 1, 60]);
      await expectAt(pieces[3], 40, { 'upload-concat': 'partial', 'upload-length': '40' });
      expect(app.saved()).toEqual(saved);

      expectSaved(tus, await tus.join(pieces), 201);
      const concat = `final;${pieces.map((piece) => piece.location).join(' ')}`;
      await expectAt(tus, 100, { 'upload-concat': concat, 'upload-length': '100' });
      expectReply(await tus.patch(0), 403);
      expect(app.tempBytes()).toEqual(before);
    });

    it('reads a listed URL only for its key', async () => {
      const tus = client();
      const [first, second] = await tus.sendPieces([0, 50]);
      const list = `final; ${first.path}  https://example.invalid${second.path}`;
      expectSaved(tus, await tus.join([], { 'upload-concat': list }), 201);
    });

    it('refuses a bad list, and loses no piece by it', async () => {
      const tus = client();
      const pieces = await tus.sendPieces([0, 50]);
      const unfinished = await begin(40, (tus) => tus.create({ 'upload-concat': 'partial' }));
      const unknown = { location: `${app.url}/dext-tus/nothing` };
      for (const [other, status] of [
        [unfinished, 400],
        [pieces[0], 400],
        [{ location: pieces[0].path }, 400],
        [await begin(40), 400],
        [{ location: '/etc/passwd' }, 400],
        [unknown, 404],
      ]) {
        expectReply(await tus.join([pieces[0], other]), status, {}, 'piece 2');
      }
      expectReply(await tus.join([]), 400, {}, 'Upload-Concat');
      expectReply(await tus.join(pieces, { 'upload-length': 100 }), 400, {}, 'Upload-Length');
      expectSaved(tus, await tus.join(pieces, { 'content-type': BYTES_TYPE }), 201);
    });
  });
});
