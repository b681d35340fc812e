import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { buffer } from 'node:stream/consumers';
import { HeadObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3';
import { inParallel } from '../../lib/common/concurrency.js';
import { StorageService, UploadsService } from '../../lib/index.js';
import { S3Storage } from '../../lib/storage/s3/index.js';
import { storesSuite } from '../contracts/stores.js';
import { contentsOf } from '../contracts/transactions.js';
import { startApp } from '../support/app.js';
import { s3Client } from '../support/backends.js';
import { diskStore } from '../support/board.js';
import { Direct } from '../support/direct.js';
import { bytesOf, cleanUp, defer, eventually, latch, MiB, sha } from '../support/files.js';
import { redisState } from '../support/on-s3.js';
import { refusal } from '../support/s3-proxy.js';
import { refuses } from '../support/s3-providers.js';
import { useS3 } from '../support/servers.js';
import { SENDERS } from '../support/x5.js';

const s3 = useS3();
afterEach(cleanUp);

function onDisk() {
  const store = diskStore();
  return { ...store, place: { uploadDir: store.dir } };
}

async function onS3(options = {}) {
  const bucket = await s3.newBucket();
  const storage = new S3Storage({ client: bucket.client, ...bucket.settings, ...options });
  return { ...bucket, place: { storage } };
}

describe('from disk to S3', () => storesSuite(onDisk, onS3));
describe('from S3 to disk', () => storesSuite(onS3, onDisk));
describe('from S3 to S3', () => storesSuite(onS3, onS3));

it.each([
  ['disk', 'bucket', (call) => call.query.partNumber === '2'],
  ['bucket', 'disk', (call) => /^bytes=[1-9]/.test(call.headers.range)],
])('leaves only the source after a kill in a move from %s to %s', async (from, to, isHalfway) => {
  const [halfway, bytes] = [latch(), bytesOf(11 * MiB)];
  const proxy = await s3.newProxy((call, next) =>
    isHalfway(call) ? (halfway.open(), latch()) : next(),
  );
  const places = { disk: onDisk(), bucket: await onS3() };
  const options = { ...onDisk().place, stores: { disk: places.disk.place } };
  const stores = { ...options.stores, bucket: places.bucket.place };
  const files = (await startApp({ ...options, stores })).nest.get(StorageService);
  await files.in(from).write('a', bytes);

  const program = `
    import { createDEXTUploadX5Handler } from './.build/test/lib/express/index.js';
    import { connect } from './.build/test/test/support/backends.js';
    const [options, s3] = JSON.parse(process.argv[1]);
    options.stores.bucket = { storage: connect({ s3 }).storage };
    createDEXTUploadX5Handler(options).storage.in('${from}').move('a', 'b', { store: '${to}' });`;
  const settings = JSON.stringify([options, { ...places.bucket.settings, port: proxy.port }]);
  const child = spawn(process.execPath, ['--input-type=module', '-e', program, settings]);
  defer(() => child.kill('SIGKILL'));
  await halfway;
  child.kill('SIGKILL');
  await once(child, 'exit');
  expect([await files.in(to).stat('b'), await contentsOf(places[to])]).toEqual([
    undefined,
    expect.arrayContaining([expect.stringContaining('.pointer')]),
  ]);

  await startApp({ ...options, stores, expireAfterMs: 100 });
  await eventually(async () => expect(await contentsOf(places[to])).toEqual([]));
  expect(sha(await buffer(files.in(from).read('a')))).toBe(sha(bytes));
});

describe('between two buckets', () => {
  const clientOf = (proxy) => {
    const client = s3Client(proxy.port);
    defer(() => client.destroy());
    return client;
  };

  /** Each store has a client of its own, and both go through one proxy unless `isApart`. */
  async function start({ layers = [], isApart = false, storage = {}, ...options }: any = {}) {
    const proxy = await s3.newProxy(...layers);
    const main = await onS3({ client: clientOf(isApart ? await s3.newProxy() : proxy) });
    const other = await onS3({ client: clientOf(proxy), ...storage });
    const handler = async ([item]) => (await item.save({ store: 'public' })).key;
    const stores = { public: other.place };
    const app = await startApp({ ...main.place, stores, ...options }, { handler });
    const files = app.nest.get(StorageService);
    return {
      app,
      proxy,
      main,
      other,
      files,
      shaOf: async (key) => sha(await buffer(files.in('public').read(key))),
      contents: () => Promise.all([main, other].map(contentsOf)),
      async callsOf(work) {
        proxy.calls.length = 0;
        await work();
        return proxy.operations();
      },
    };
  }
  const count = (calls, operation) => calls.filter((each) => each === operation).length;
  const LARGE = bytesOf(11 * MiB);

  it('takes 4 calls for a save, 3 for a copy and 5 for a move, none with a byte', async () => {
    const { app, files, callsOf } = await start({ state: await redisState() });
    const copy = ['HeadObject', 'HeadObject', 'CopyObject'];
    expect([
      await callsOf(() => SENDERS.form(app.url, 'a', 'data')),
      await callsOf(() => files.in('public').copy('a', 'b', { store: null })),
      await callsOf(() => files.move('b', 'c', { store: 'public' })),
    ]).toEqual([
      ['PutObject', 'HeadObject', 'CopyObject', 'DeleteObject'],
      copy,
      [...copy, 'HeadObject', 'DeleteObject'],
    ]);
  });

  it("saves a direct upload by a copy, with the target's parameters", async () => {
    const storage = { objectParameters: { CacheControl: 'public' } };
    const { app, other, proxy, shaOf, contents } = await start({ direct: true, storage });
    const upload = new Direct(app.url, 'a.png', LARGE);
    expect([(await upload.upload()).text, upload.isDirect]).toEqual(['a.png', true]);
    expect(proxy.operations()).not.toContain('GetObject');
    const { bucket: Bucket, prefix } = other.settings;
    expect(
      await other.client.send(new HeadObjectCommand({ Bucket, Key: `${prefix}a.png` })),
    ).toMatchObject({ ContentType: 'image/png', CacheControl: 'public' });
    expect(await shaOf('a.png')).toBe(sha(LARGE));
    await eventually(async () => expect(await contents()).toEqual([[], ['a.png']]));
  });

  it.each([
    ['in parts, past the limit of one copy', { storage: { maxCopySize: 6 * MiB } }, 3, 0],
    ['by a stream, to another server', { isApart: true }, 0, 3],
    [
      'by a stream, where parts cannot be copied',
      {
        storage: { maxCopySize: 6 * MiB },
        layers: [refuses('UploadPartCopy', 501, 'NotImplemented')],
      },
      3,
      3,
    ],
  ])('moves %s', async (_, options, partCopies, partUploads) => {
    const { files, callsOf, shaOf, contents } = await start(options);
    await files.write('a', LARGE);
    const calls = await callsOf(() => files.move('a', 'b', { store: 'public' }));
    expect(['CopyObject', 'UploadPartCopy', 'UploadPart'].map((op) => count(calls, op))).toEqual([
      0,
      partCopies,
      partUploads,
    ]);
    expect([await shaOf('b'), await contents()]).toEqual([sha(LARGE), [[], ['b']]]);
  });

  it.each([
    [403, 'AccessDenied'],
    [501, 'NotImplemented'],
  ])('streams once a copy has got %i, and does not ask again', async (status, code) => {
    const { app, callsOf, shaOf } = await start({ layers: [refuses('CopyObject', status, code)] });
    await SENDERS.form(app.url, 'a', 'first');
    const calls = await callsOf(() => SENDERS.form(app.url, 'b', 'second'));
    expect([count(calls, 'CopyObject'), await shaOf('a'), await shaOf('b')]).toEqual([
      0,
      sha('first'),
      sha('second'),
    ]);
  });

  it('reads at most 35 MiB ahead of a slow target', async () => {
    let [read, written, lead] = [0, 0, 0];
    const slow = async (call, next) => {
      if (call.operation === 'GetObject') lead = Math.max(lead, ++read - written);
      if (call.operation !== 'UploadPart') return next();
      if (written === 0) await sleep(1000);
      return next().finally(() => written++);
    };
    const { files, proxy } = await start();
    await files.write('a', bytesOf(50 * MiB));
    proxy.layers.push(refuses('CopyObject', 403, 'AccessDenied'), slow);
    await files.copy('a', 'b', { store: 'public' });
    expect([read, written]).toEqual([10, 10]);
    expect(lead * 5).toBeLessThanOrEqual(35);
  });

  it('leaves only the source when a streamed move fails halfway', async () => {
    const failing = (call, next) =>
      call.query.partNumber === '2' ? refusal(403, 'AccessDenied') : next();
    const { files, contents } = await start({ isApart: true, layers: [failing] });
    await files.write('a', LARGE);
    await expect(files.move('a', 'b', { store: 'public' })).rejects.toThrow('AccessDenied');
    expect(await contents()).toEqual([['a'], []]);
  });

  it('mixes no two versions of a source that is replaced between its parts', async () => {
    const { files, main, proxy, contents } = await start({ storage: { maxCopySize: 6 * MiB } });
    await files.write('a', LARGE);
    const { bucket: Bucket, prefix } = main.settings;
    const Body = bytesOf(LARGE.length, 'next');
    proxy.layers.push(async (call, next) => {
      if (call.query.partNumber === '2')
        await main.client.send(new PutObjectCommand({ Bucket, Key: `${prefix}a`, Body }));
      return next();
    });
    await expect(files.move('a', 'b', { store: 'public' })).rejects.toMatchObject({
      code: 'FILE_NOT_FOUND',
    });
    expect(await contents()).toEqual([['a'], []]);
  });

  it('gives 503 if the source of a move is gone, and S3 fails before that is certain', async () => {
    const { files, proxy, contents } = await start();
    await files.write('a', 'data');
    let isDown = false;
    proxy.layers.push(async ({ operation }, next) => {
      if (isDown && operation === 'HeadObject') return refusal(503, 'SlowDown');
      if (operation === 'CopyObject') await files.remove('a');
      isDown ||= operation === 'GetObject';
      return next();
    });
    await expect(files.move('a', 'b', { store: 'public' })).rejects.toMatchObject({ status: 503 });
    isDown = false;
    expect(await contents()).toEqual([[], []]);
  });

  it('removes a folder a thousand files at a time, with the objects that stand for folders', async () => {
    const { files, main, callsOf } = await start();
    const { bucket: Bucket, prefix } = main.settings;
    const keys = ['t/', 't/empty/', ...Array.from({ length: 1001 }, (_, index) => `t/${index}`)];
    await inParallel(keys, (key) =>
      main.client.send(new PutObjectCommand({ Bucket, Key: prefix + key, Body: 'x' })),
    );
    const calls = await callsOf(async () => expect(await files.removeFolder('t')).toBe(1001));
    expect([calls, await main.saved()]).toEqual([
      ['ListObjects', 'DeleteObjects', 'ListObjects', 'DeleteObjects'],
      [],
    ]);
  }, 120_000);

  it('names a store whose bucket is missing in the health check', async () => {
    const { app } = await start({ storage: { bucket: 'misspelt' } });
    await expect(app.nest.get(UploadsService).check()).rejects.toThrow(/"public".*NoSuchBucket/);
  });
});
