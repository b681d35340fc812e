import fs from 'node:fs';
import { ForbiddenException, ServiceUnavailableException } from '@nestjs/common';
import { S3Storage } from '../../lib/storage/s3/index.js';
import { Parts } from '../../lib/exts/direct/parts.js';
import { saveAll } from '../support/app.js';
import { s3Client } from '../support/backends.js';
import { Direct } from '../support/direct.js';
import { bytesOf, cleanUp, eventually, GiB, latch, MiB, sha } from '../support/files.js';
import { field, request } from '../support/http.js';
import { refusal } from '../support/s3-proxy.js';
import { Exts } from '../support/x5.js';
import { appOn, redisState } from '../support/on-s3.js';
import { ignoresSignedLength, PROVIDERS } from '../support/s3-providers.js';
import { useS3 } from '../support/servers.js';

const s3 = useS3();
afterEach(cleanUp);

const BYTES = bytesOf(5 * MiB + 1000);
const PHOTO = Buffer.concat([fs.readFileSync('test/fixtures/real/image.jpg'), BYTES]);

const directApp = (options = {}) => appOn(s3, { direct: true, ...options });
const savedSha = async (app, key) => sha((await request(app.downloadUrl(key))).bytes);
const nothingLeft = (app) => eventually(async () => expect(await app.tempBytes()).toEqual([]));

/** An upload that has its first URLs. */
async function started(app, name = 'a', bytes = BYTES, settings = {}) {
  const direct = new Direct(app.url, name, bytes, settings);
  await direct.prepare();
  expect(await direct.sign()).toMatchObject({ status: 200 });
  return direct;
}

/** An upload whose parts are all in the bucket. */
async function sent(...args: Parameters<typeof started>) {
  const direct = await started(...args);
  for (const number of direct.missing) expect((await direct.put(number)).status).toBe(200);
  return direct;
}

describe('a direct upload', () => {
  it('gives its receipt only to a completion with the same fields', async () => {
    const app = await directApp();
    const direct = await sent(app);
    const complete = async (post) => (await direct.complete([field('post', post)])).status;
    expect([await complete('A'), await complete('B'), await complete('A')]).toEqual([
      200, 409, 200,
    ]);

    // With other metadata, the signing that follows must send the client away too, once.
    const other = direct.fork({ metadata: 'k[SPLT]v' });
    expect((await other.complete([field('post', 'A')])).status).toBe(409);
    expect([(await other.sign()).status, (await direct.sign()).status]).toEqual([404, 200]);
    expect(app.calls).toHaveLength(1);
  });

  it('gives the handler an ordinary file and the last fields, in 12 calls beside its parts', async () => {
    const progress = [];
    const onProgress = ({ bytes }) => progress.push(bytes);
    const app = await directApp({ state: await redisState(), onProgress });
    const settings = { folder: '보고서', metadata: 'k[SPLT]v' };
    const direct = await sent(app, '가 나.pdf', BYTES, settings);
    const reply = await direct.complete([field('title', '제목')]);
    expect(reply).toMatchObject({ status: 200, text: '보고서/가 나.pdf' });
    const [{ files, body }] = app.calls;
    expect(body).toEqual({ title: '제목' });
    expect(files).toMatchObject([
      { size: BYTES.length, mimetype: 'application/pdf', metadata: { k: 'v' } },
    ]);
    expect(progress).toEqual([0, BYTES.length]);
    await nothingLeft(app);
    expect(app.proxy.operations().sort()).toEqual(
      [
        ...['PutObject', 'CreateMultipartUpload', 'UploadPart', 'UploadPart'],
        ...['ListParts', 'CompleteMultipartUpload', 'HeadObject'],
        ...['HeadObject', 'HeadObject', 'CopyObject', 'DeleteObject'],
        ...['ListObjects', 'ListMultipartUploads', 'DeleteObject'],
      ].sort(),
    );
    expect(await savedSha(app, reply.text)).toBe(sha(BYTES));
  });

  it.each(Object.keys(PROVIDERS))('is resumed, saved and cancelled as on %s', async (name) => {
    const app = await directApp({ layers: PROVIDERS[name]() });
    const direct = await started(app, 'a', bytesOf(10 * MiB + 1));
    await direct.put(2);
    await direct.sign();
    expect(direct.missing).toEqual([1, 3]);
    expect((await direct.upload()).text).toBe('a');
    expect(await savedSha(app, 'a')).toBe(sha(direct.bytes));

    const cancelled = await started(app, 'b');
    await cancelled.put(2);
    await cancelled.cancel();
    await nothingLeft(app);
  });

  it('cuts any file into at most 10,000 parts', () => {
    const sizes = [6 * MiB, 100 * MiB, 512 * MiB, 320_000 * MiB, 320_000 * MiB + 1, 5120 * GiB];
    expect(sizes.map((size) => new Parts(size).partSize / MiB)).toEqual([5, 7, 32, 32, 33, 525]);
  });

  it('does not complete while a part is missing', async () => {
    const app = await directApp();
    const direct = await started(app);
    await direct.put(2);
    expect(await direct.complete()).toMatchObject({
      status: 409,
      text: expect.stringMatching(/lacks part 1/),
    });
    expect(app.calls).toEqual([]);
    expect((await direct.upload()).text).toBe('a');
  });

  it('runs the handler once, and keeps its reply for that URL', async () => {
    const [entered, go] = [latch(), latch()];
    const handler = async (files) => (entered.open(), await go, saveAll(files));
    const app = await directApp({ handler });
    const direct = await sent(app);
    const first = direct.complete();
    await entered;
    const [second, signed] = [direct.complete(), direct.sign()];
    go.open();
    expect([(await first).text, (await second).text]).toEqual(['a', 'a']);
    expect(JSON.parse((await signed).text)).toMatchObject({ missing: [], urls: {} });
    expect((await direct.upload()).text).toBe('a');
    expect((await direct.fork({ url: `${app.url}?post=2` }).sign()).status).toBe(404);
    expect([app.calls.length, await app.saved()]).toEqual([1, ['a']]);
  });

  it('keeps the bytes for a retry after a 5xx of the handler', async () => {
    const handler = (files) => {
      if (app.calls.length === 1) throw new ServiceUnavailableException();
      return saveAll(files);
    };
    const app = await directApp({ handler });
    const direct = await sent(app);
    expect((await direct.complete()).status).toBe(503);
    expect((await direct.upload()).text).toBe('a');
    expect(app.proxy.operations().filter((name) => name === 'UploadPart')).toHaveLength(2);
    expect(await savedSha(app, 'a')).toBe(sha(BYTES));
    await nothingLeft(app);
  });

  it('is unknown once a failed handler has used its bytes', async () => {
    const handler = (files) => saveAll(files).then(() => Promise.reject(new Error('No database')));
    const direct = await sent(await directApp({ handler }));
    expect([(await direct.complete()).status, (await direct.sign()).status]).toEqual([500, 404]);
  });

  it('is staged, and brings tickets', async () => {
    const handler = (files, body) => (body.stage ? files[0].stage() : saveAll(files));
    const fileFields = { DEXTUploadX5_FileData: {}, more: { tickets: true } };
    const app = await directApp({ handler, fileFields });
    const ticket = (await (await sent(app, 'a')).complete([field('stage', '1')])).text;
    const reply = await (await sent(app, 'b', PHOTO)).complete([field('more', ticket)]);
    expect(reply.text).toBe('b\na');
    expect([await savedSha(app, 'a'), await savedSha(app, 'b')]).toEqual([BYTES, PHOTO].map(sha));
    await nothingLeft(app);
  });

  it('is rolled back', async () => {
    const handler = (files) => saveAll(files).then(() => Promise.reject(new ForbiddenException()));
    const app = await directApp({ handler, rollback: true });
    expect((await (await sent(app)).complete()).status).toBe(403);
    await nothingLeft(app);
    expect(await app.saved()).toEqual([]);
  });
});

describe('the rules', () => {
  it('judge size, name and beforeUpload before the bucket is touched', async () => {
    const beforeUpload = ({ originalName }) => {
      if (originalName === 'secret.jpg') throw new ForbiddenException();
    };
    const limits = { fileSize: 6 * MiB };
    const app = await directApp({ limits, allowedExtensions: ['jpg'], beforeUpload });
    const statusOf = async (name, settings = {}) =>
      (await new Direct(app.url, name, BYTES, settings).upload()).status;
    expect(await statusOf('a.jpg', { size: 7 * MiB })).toBe(413);
    expect(await statusOf('a.exe')).toBe(415);
    expect(await statusOf('secret.jpg')).toBe(403);

    const renamed = new Direct(app.url, 'a.jpg', BYTES);
    await renamed.prepare();
    expect((await renamed.fork({ name: 'a.exe' }).sign()).status).toBe(415);
    expect(app.proxy.calls).toEqual([]);
  });

  it('reserve the quota until the end, and tell of each start and end once', async () => {
    const events = [];
    const onEvent = ({ wire, name, type }) => events.push(`${wire} ${name} ${type}`);
    const app = await directApp({ owner: () => 'kim', quota: () => 6 * MiB, onEvent });
    const first = await started(app, 'a');
    expect((await new Direct(app.url, 'b', BYTES).upload()).status).toBe(413);
    await first.cancel();
    expect((await first.sign()).status).toBe(404);
    const last = await started(app, 'c');
    expect((await last.complete()).status).toBe(409);
    expect([(await last.upload()).text, (await last.upload()).text]).toEqual(['c', 'c']);
    const expected = [
      'a started',
      'b started',
      'b refused',
      'a cancelled',
      'c started',
      'c completed',
    ];
    expect(events).toEqual(expected.map((event) => `direct ${event}`));
  });

  it('judge a name that changes at the end', async () => {
    const app = await directApp({ allowedExtensions: ['jpg'] });
    const direct = await sent(app, 'a.jpg');
    expect((await direct.fork({ name: 'a.exe' }).complete()).status).toBe(415);
    await nothingLeft(app);
  });

  it('judge the content by ranged reads of the joined file', async () => {
    const app = await directApp({ signature: 'absenceOrSame' });
    const direct = await sent(app, 'a.jpg', PHOTO);
    await direct.put(1, Buffer.alloc(direct.partSize, 'text '));
    expect((await direct.complete()).status).toBe(415);
    await nothingLeft(app);
    expect((await new Direct(app.url, 'b.jpg', PHOTO).upload()).text).toBe('b.jpg');
    const reads = app.proxy.calls.filter(({ operation }) => operation === 'GetObject');
    expect(reads.map(({ status }) => status)).toEqual([206, 206]);
  });
});

describe('a signed URL', () => {
  it('is for one missing part of one length, and comes when it is asked for', async () => {
    const app = await directApp();
    const direct = await started(app, 'a', BYTES, { size: GiB });
    expect([direct.missing.length, Object.keys(direct.urls).length]).toEqual([32, 8]);
    expect(Object.keys(JSON.parse((await direct.sign([20, 33])).text).urls)).toEqual(['20']);

    const small = await started(app, 'b');
    for (const length of [999, 1001])
      expect((await small.put(2, bytesOf(length))).status).toBe(403);
    await small.put(2);
    expect(Object.keys(JSON.parse((await small.sign([1, 2])).text).urls)).toEqual(['1']);
  });

  it('changes nothing once the content has been judged, even if it was under way', async () => {
    const [arrived, judged] = [latch(), latch()];
    const handler = async (files) => {
      judged.open();
      statuses = [(await late).status, (await direct.put(2, Buffer.alloc(1000))).status];
      return saveAll(files);
    };
    const app = await directApp({ handler });
    const direct = await sent(app);
    app.proxy.layers.push(async (call, next) => {
      if (call.operation === 'UploadPart') await (arrived.open(), judged);
      return next();
    });
    let statuses;
    const late = direct.put(1, Buffer.alloc(direct.partSize));
    await arrived;
    expect(await direct.complete()).toMatchObject({ status: 200, text: 'a' });
    expect(statuses).toEqual([404, 404]);
    expect(await savedSha(app, 'a')).toBe(sha(BYTES));
  });

  it('cannot replace a part between the listing and the joining', async () => {
    const app = await directApp({ layers: [ignoresSignedLength] });
    const direct = await sent(app);
    app.proxy.layers.push(async (call, next) => {
      if (call.operation !== 'CompleteMultipartUpload') return next();
      app.proxy.layers.pop();
      await direct.put(2, bytesOf(5));
      return next();
    });
    expect(await direct.complete()).toMatchObject({
      status: 409,
      text: expect.stringMatching(/A part changed/),
    });
    expect((await direct.upload()).text).toBe('a');
    expect(await savedSha(app, 'a')).toBe(sha(BYTES));
  });

  it('is checked by us where the provider ignores its length', async () => {
    const app = await directApp({ layers: [ignoresSignedLength] });
    const direct = await sent(app);
    expect((await direct.put(2, bytesOf(999))).status).toBe(200);
    expect((await direct.complete()).status).toBe(409);
    // The total is right again.
    await direct.put(1, bytesOf(direct.partSize + 1));
    expect(await direct.complete()).toMatchObject({
      status: 413,
      text: expect.stringMatching(/Part 1 has 5242881/),
    });
    await nothingLeft(app);
    expect(app.calls).toEqual([]);
  });

  it("names publicEndpoint, and takes none of the app's checksums", async () => {
    const front = await s3.newProxy();
    const publicEndpoint = `http://127.0.0.1:${front.port}`;
    const clientSettings = { requestChecksumCalculation: 'WHEN_SUPPORTED' };
    const app = await directApp({ storage: { publicEndpoint, clientSettings } });
    const direct = await sent(app);
    expect((await direct.complete()).text).toBe('a');
    const url = await (
      await app.storage.tree().open('a')
    ).signUrl({ contentType: 'a/b', contentDisposition: 'attachment', cacheControl: 'private' });
    const { headers, bytes } = await request(url);
    expect([headers['content-type'], sha(bytes)]).toEqual(['a/b', sha(BYTES)]);
    expect(front.operations()).toEqual(['UploadPart', 'UploadPart', 'GetObject']);
    expect(url + direct.urls[1]).not.toMatch(/checksum/i);
  });

  it('needs a publicEndpoint that is a URL', () => {
    const options = { client: s3Client(1), bucket: 'b', publicEndpoint: 'localhost:9000' };
    expect(() => new S3Storage(options)).toThrow(/publicEndpoint must be an http/);
  });
});

describe('a key', () => {
  it("is its owner's alone, and for one size", async () => {
    const app = await directApp({ owner: (req) => req.headers['x-user'] });
    const direct = await sent(app, 'a', BYTES, { headers: { 'x-user': 'kim' } });
    const other = direct.fork({ headers: { 'x-user': 'lee' } });
    for (const wrong of [other, direct.fork({ size: 6 * MiB }), direct.fork({ key: '' })])
      expect([(await wrong.sign()).status, (await wrong.complete()).status]).toEqual([404, 409]);
    expect((await other.cancel()).text).toBe('cancelled');
    expect((await direct.complete()).text).toBe('a');
  });

  it('does not work on the other wire', async () => {
    const app = await directApp();
    const direct = await sent(app);
    for (const key of [direct.key, direct.key.replace('direct-', '')])
      expect(
        (
          await new Exts(app.url, 'a', PHOTO, { key, size: BYTES.length }).block(0, {
            isLast: true,
          })
        ).status,
      ).toBe(409);

    const exts = new Exts(app.url, 'b', BYTES);
    await exts.prepare();
    await exts.block(10);
    expect((await direct.fork({ key: `direct-${exts.key}` }).sign()).status).toBe(404);
    expect((await direct.complete()).text).toBe('a');
  });

  it('outlasts a request that is malformed', async () => {
    const direct = await sent(await directApp());
    for (const parts of ['0', 'x', '1,,2', Array(17).fill(1)])
      expect(await direct.sign(parts)).toMatchObject({
        status: 400,
        text: expect.stringMatching(/parts must list/),
      });
    const withBytes = await direct.send(direct.body('completing', { bytes: 'x' }));
    expect(withBytes).toMatchObject({
      status: 400,
      text: expect.stringMatching(/go to the bucket/),
    });
    expect((await direct.complete()).text).toBe('a');
  });
});

describe('EXTS is used instead', () => {
  it.each([
    ['without the rule', { direct: false }, BYTES],
    ['under requireChecksum', { requireChecksum: true }, BYTES],
    ['for a file of one part', {}, BYTES.subarray(0, 5 * MiB)],
  ])('%s', async (_, options, bytes) => {
    const direct = new Direct((await directApp(options)).url, 'a', bytes, { withChecksum: true });
    expect([(await direct.upload()).text, direct.isDirect]).toEqual(['a', false]);
  });

  it('for an upload that began by EXTS', async () => {
    const app = await directApp();
    const exts = new Exts(app.url, 'a', BYTES);
    await exts.prepare();
    await exts.block(10);
    const direct = new Direct(app.url, 'a', BYTES, { key: exts.key });
    await direct.prepare();
    expect([direct.isDirect, direct.offset]).toEqual([false, 10]);
  });

  it("on a route without the rule, even with another route's key", async () => {
    const shared = {
      secret: 'x'.repeat(32),
      state: await redisState(),
      storage: { store: await s3.newBucket() },
    };
    const [app, plain] = [await directApp(shared), await appOn(s3, shared)];
    const direct = await sent(app);
    expect((await direct.fork({ url: plain.url }).complete()).status).toBe(409);
    expect((await direct.complete()).text).toBe('a');
  });
});

describe('nothing stays', () => {
  it('after a cancel, also of a part that is under way', async () => {
    const [arrived, cancelled] = [latch(), latch()];
    const app = await directApp();
    const direct = await started(app);
    await direct.put(1);
    app.proxy.layers.push(async (call, next) => {
      if (call.operation === 'UploadPart') await (arrived.open(), cancelled);
      return next();
    });
    const late = direct.put(2);
    await arrived;
    await direct.cancel();
    cancelled.open();
    expect([(await late).status, await app.tempBytes()]).toEqual([404, []]);
    expect((await direct.sign()).status).toBe(404);
  });

  it('after a cancel that overtakes the first signing', async () => {
    const app = await directApp();
    const direct = new Direct(app.url, 'a', BYTES);
    await direct.prepare();
    await direct.cancel();
    expect([(await direct.sign()).status, await app.tempBytes()]).toEqual([404, []]);
  });

  it('after a cancel at another node while the bucket starts the upload', async () => {
    const cancelFirst = async (call, next) => {
      if (call.operation === 'CreateMultipartUpload')
        await direct.fork({ url: other.url }).cancel();
      return next();
    };
    const shared = { state: await redisState(), storage: { store: await s3.newBucket() } };
    const app = await directApp({ ...shared, layers: [cancelFirst] });
    const other = await directApp(shared);
    const direct = new Direct(app.url, 'a', BYTES);
    await direct.prepare();
    expect([(await direct.sign()).status, await app.tempBytes()]).toEqual([409, []]);
  });

  it('after expiry, on MinIO too', async () => {
    const app = await directApp({ expireAfterMs: 1500, layers: PROVIDERS.MinIO() });
    const direct = await started(app);
    expect(await app.multiparts()).toHaveLength(1);
    await nothingLeft(app);
    expect([(await direct.put(2)).status, (await direct.sign()).status]).toEqual([404, 404]);
  });

  it('after the bucket has aborted the upload by itself', async () => {
    const app = await directApp();
    const direct = await sent(app);
    app.proxy.layers.push((call, next) =>
      call.operation === 'ListParts' ? refusal(404, 'NoSuchUpload') : next(),
    );
    expect([(await direct.sign()).status, await app.tempBytes()]).toEqual([404, []]);
  });
});
