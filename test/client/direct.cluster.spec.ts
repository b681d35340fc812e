import { setTimeout as sleep } from 'node:timers/promises';
import { ConflictException } from '@nestjs/common';
import { upload } from '../../lib/client/index.js';
import { saveAll, startApp } from '../support/app.js';
import { answer, cut, interferer, loseReply, memoryStore, onParts } from '../support/client.js';
import { bytesOf, cleanUp, eventually, latch, MiB, sha } from '../support/files.js';
import { request } from '../support/http.js';
import { refusal } from '../support/s3-proxy.js';
import { storageOn } from '../support/on-s3.js';
import { useS3 } from '../support/servers.js';

const s3 = useS3();
afterEach(cleanUp);

const BYTES = bytesOf(5 * MiB + 1000);
const FILE = new File([BYTES], '한글.bin', { lastModified: 1 });

/** The app's nth request meets `faults[n]`, and each part meets `onPart`. */
async function start({ faults = {}, onPart = undefined, handler = saveAll, ...rules }: any = {}) {
  const store = await storageOn(s3, onPart ? [onParts(onPart)] : []);
  const { requests, configure } = interferer(faults);
  const app = await startApp(
    { storage: store.storage, direct: true, ...rules },
    { handler, configure },
  );
  const { keys, keyStore } = memoryStore();
  const parts = () => store.proxy.calls.filter(({ query }) => query['X-Amz-Signature']);
  return {
    ...app,
    ...store,
    requests,
    keys,
    parts,
    partNumbers: () =>
      parts()
        .map(({ query }) => Number(query.partNumber))
        .sort((a, b) => a - b),
    send: (options = {}, file: any = FILE) =>
      upload(file, { url: app.url, direct: true, keyStore, retryDelayMs: 5, ...options }),
    async expectWhole(bytes = BYTES) {
      expect(await store.saved()).toEqual([FILE.name]);
      expect(sha((await request(app.downloadUrl(FILE.name))).bytes)).toBe(sha(bytes));
      await eventually(async () => expect(await store.tempBytes()).toEqual([]));
      expect(keys.size).toBe(0);
    },
  };
}

/** Fails the second part for good, which leaves a key and the first part. */
async function startHalfway(options = {}) {
  let isBroken = true;
  const onPart = (number, next) =>
    isBroken && number === 2 ? refusal(403, 'AccessDenied') : next();
  const app = await start({ onPart, ...options });
  const task = app.send({ retries: 0 });
  await expect(task.done).rejects.toMatchObject({
    code: 'BUCKET_REFUSED',
    message: 'The bucket answered 403 (AccessDenied).',
  });
  isBroken = false;
  return { ...app, task };
}

const OLDER_SERVER = answer(400, 'DEXT_EXTENSION_ACTION: type must be preparing or attaching.');

it("sends four parts at once, signed late, and none of the app's headers", async () => {
  const bytes = bytesOf(40 * MiB + 1);
  const four = latch();
  let [running, most, signingsAtFirst] = [0, 0, 0];
  const onPart = async (_number, next) => {
    signingsAtFirst ||= app.requests.length - 1;
    most = Math.max(most, ++running);
    if (running === 4) four.open();
    await four;
    return next().finally(() => running--);
  };
  const app = await start({ onPart, handler: ([file]) => file.save().then(() => 'saved') });
  const progress = [];
  const input = { file: new File([bytes], FILE.name), folder: 'a/b', metadata: { k: '값' } };
  const options = {
    headers: { authorization: 'Bearer secret' },
    field: 'video',
    fields: { title: '제목' },
    onProgress: (event) => progress.push(event.bytes),
  };
  expect(await app.send(options, input).done).toEqual(['saved']);
  expect(app.calls).toMatchObject([
    {
      body: { title: '제목' },
      files: [{ fieldName: 'video', folder: 'a/b', metadata: { k: '값' } }],
    },
  ]);
  expect([most, signingsAtFirst, app.partNumbers().join('')]).toEqual([4, 1, '123456789']);
  expect(app.requests.map((headers) => headers['content-length'] < 2000)).toEqual(
    Array(4).fill(true),
  );
  expect(JSON.stringify(app.parts().map(({ headers }) => headers))).not.toMatch(
    /secret|x-requested|dext/i,
  );
  expect([progress, progress.at(-1)]).toEqual([[...progress].sort((a, b) => a - b), bytes.length]);
  await app.expectWhole(bytes);
});

it.each([
  ['is refused', () => refusal(403, 'AccessDenied')],
  ['is cut off', () => ({ cutAt: 0 })],
  ['is lost by the bucket', () => ({ status: 200, headers: {}, body: '' })],
])('signs a part again that %s', async (_how, fault) => {
  let count = 0;
  const app = await start({
    onPart: (number, next) => (number === 2 && !count++ ? fault() : next()),
  });
  await app.send({ retries: 1 }).done;
  expect(app.partNumbers()).toEqual([1, 2, 2]);
  await app.expectWhole();
});

it('gives up on a bucket that loses a part every time', async () => {
  const onPart = (number, next) => (number === 2 ? { status: 200, headers: {}, body: '' } : next());
  const app = await start({ onPart });
  await expect(app.send({ retries: 2 }).done).rejects.toMatchObject({ code: 'UPLOAD_UNFINISHED' });
  expect([app.partNumbers(), app.calls]).toEqual([[1, 2, 2, 2], []]);
});

it('uses no URL that is near its expiry', async () => {
  const stale = {
    partSize: 5 * MiB,
    missing: [1, 2],
    urls: { 1: 'stale', 2: 'stale' },
    expiresInMs: 2,
  };
  const late = (call) => sleep(10).then(() => answer(200, JSON.stringify(stale))(call));
  const app = await start({ faults: { 1: late } });
  await app.send({ retries: 0 }).done;
  await app.expectWhole();
});

it('pauses, and resumes with the part that is missing', async () => {
  const [first, paused] = [latch(), latch()];
  let count = 0;
  const onPart = (number, next) => {
    if (number === 1) return next().finally(first.open);
    return count++ ? next() : first.then(() => (task.pause(), paused.open(), { cutAt: 0 }));
  };
  const app = await start({ onPart });
  const task = app.send({ retries: 0 });
  await paused;
  await sleep(100);
  expect(app.requests).toHaveLength(2);
  task.resume();
  await task.done;
  expect(app.partNumbers()).toEqual([1, 2, 2]);
  await app.expectWhole();
});

describe('a kept key', () => {
  it('resumes the upload', async () => {
    const app = await startHalfway();
    const progress = [];
    await app.send({ onProgress: ({ bytes }) => progress.push(bytes) }).done;
    expect([app.partNumbers(), progress[0]]).toEqual([[1, 2, 2], 5 * MiB]);
    await app.expectWhole();
  });

  it('is forgotten with its parts at a cancel', async () => {
    const app = await startHalfway();
    expect(await app.multiparts()).toHaveLength(1);
    app.task.cancel();
    await eventually(async () => expect(await app.tempBytes()).toEqual([]));
    expect(app.keys.size).toBe(0);
  });

  it('that the server does not know costs no retry', async () => {
    const app = await start();
    app.keys.set(
      `dext-upload:1:${JSON.stringify([app.url, '', FILE.name, FILE.size, 1])}`,
      'direct-x',
    );
    await app.send({ retries: 0 }).done;
    expect(app.partNumbers()).toEqual([1, 2]);
    await app.expectWhole();
  });

  it('gives way to EXTS, and frees its parts, if the page no longer asks for direct', async () => {
    const app = await startHalfway();
    await app.send({ direct: false }).done;
    expect(app.partNumbers()).toEqual([1, 2]);
    await app.expectWhole();
  });

  it("outlasts a proxy's 404, with its parts", async () => {
    const app = await startHalfway({ faults: { 2: answer(404, 'No such host.') } });
    await app.send().done;
    expect(app.partNumbers()).toEqual([1, 2, 2]);
    await app.expectWhole();
  });

  it('of EXTS goes on by EXTS', async () => {
    const app = await start({ faults: { 2: cut } });
    await expect(app.send({ direct: false, blockSize: 5 * MiB, retries: 0 }).done).rejects.toThrow(
      'connection failed',
    );
    await app.send().done;
    expect([app.parts(), app.requests.at(-1)['content-length'] < MiB]).toEqual([[], true]);
    await app.expectWhole();
  });

  it('outlasts an older server among newer ones', async () => {
    const app = await startHalfway({ faults: { 2: OLDER_SERVER, 4: OLDER_SERVER } });
    await app.send().done;
    expect(app.partNumbers()).toEqual([1, 2, 2]);
    await app.expectWhole();
  });
});

describe('goes by EXTS', () => {
  it.each([
    ['without the rule', { direct: false }, BYTES, 2],
    ['under requireChecksum', { requireChecksum: true }, BYTES, 2],
    ['for a small file', {}, BYTES.subarray(0, 1000), 1],
  ])('%s, with no request lost', async (_when, rules, bytes, requests) => {
    const app = await start(rules);
    await app.send({ checksum: true }, new File([bytes], FILE.name)).done;
    expect([app.parts(), app.requests.length]).toEqual([[], requests]);
    await app.expectWhole(bytes);
  });

  it('on disk', async () => {
    const app = await startApp({ direct: true });
    await upload(FILE, { url: app.url, direct: true }).done;
    expect(sha(app.read(FILE.name))).toBe(sha(BYTES));
  });

  it('if only older servers answer its signing', async () => {
    // Two tries with the first key; then a cancel, a second key, and one try with that.
    const app = await start({ faults: { 1: OLDER_SERVER, 2: OLDER_SERVER, 5: OLDER_SERVER } });
    await app.send({ retries: 1 }).done;
    expect(app.parts()).toEqual([]);
    await app.expectWhole();
  });
});

describe('the handler', () => {
  it('runs once though its reply is lost', async () => {
    const app = await start({ faults: { 2: loseReply } });
    expect(await app.send().done).toEqual([FILE.name]);
    expect([app.calls.length, app.partNumbers()]).toEqual([1, [1, 2]]);
    await app.expectWhole();
  });

  it('runs again after a failure, with no part sent again', async () => {
    let runs = 0;
    const app = await start({
      handler: (files) => (runs++ ? saveAll(files) : Promise.reject(new Error())),
    });
    await app.send().done;
    expect([runs, app.partNumbers()]).toEqual([2, [1, 2]]);
    await app.expectWhole();
  });

  it.each([
    [500, new Error()],
    [409, new ConflictException()],
  ])('that saves and then answers %i gets no second file', async (status, error) => {
    const app = await start({
      handler: (files) => saveAll(files).then(() => Promise.reject(error)),
    });
    await expect(app.send().done).rejects.toMatchObject({ status, isRetryable: false });
    expect([await app.saved(), app.partNumbers()]).toEqual([[FILE.name], [1, 2]]);
  });

  it('is reached under a rate limit of one request', async () => {
    const throttled = answer(429, '', { 'retry-after': '0.01' });
    const app = await start({ faults: { 1: throttled, 3: throttled } });
    await app.send({ retries: 0 }).done;
    // Preparing, and then signing and completing twice each.
    expect(app.requests).toHaveLength(5);
    await app.expectWhole();
  });
});

it('sends no part of a file that the rules refuse', async () => {
  const app = await start({ deniedExtensions: ['bin'] });
  await expect(app.send().done).rejects.toMatchObject({ status: 415, code: 'EXTENSION_REFUSED' });
  expect([app.parts(), await app.tempBytes()]).toEqual([[], []]);
});
