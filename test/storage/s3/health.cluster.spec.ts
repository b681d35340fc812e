import { setTimeout as sleep } from 'node:timers/promises';
import { DeleteObjectCommand } from '@aws-sdk/client-s3';
import { randomId } from '../../../lib/common/ids.js';
import { S3Storage } from '../../../lib/storage/s3/index.js';
import { DEADLINE_MS } from '../../../lib/storage/s3/s3-watchdog.js';
import { MemoryState } from '../../support/memory-state.js';
import { s3Client } from '../../support/backends.js';
import {
  bytesOf,
  cleanUp,
  defer,
  eventually,
  latch,
  MiB,
  sha,
  shaOfStream,
} from '../../support/files.js';
import { askForZip, request } from '../../support/http.js';
import { changed, refusal } from '../../support/s3-proxy.js';
import { Exts, SENDERS } from '../../support/x5.js';
import { zipTexts } from '../../support/zip.js';
import { appOn, bytesAsSource, named, storageOn } from '../../support/on-s3.js';
import { PROVIDERS } from '../../support/s3-providers.js';
import { useS3 } from '../../support/servers.js';

const s3 = useS3();
afterEach(cleanUp);

it.each([
  [55, 50],
  [3, 2],
])(
  'queues %i saves whose copies take 8 seconds on %i sockets',
  async (count, maxSockets) => {
    const slowCopies = async (call, next) => {
      if (call.operation === 'CopyObject') await sleep(8000);
      return next();
    };
    const clientSettings = { requestHandler: { httpAgent: { maxSockets } } };
    const app = await appOn(s3, { layers: [slowCopies], storage: { clientSettings } });
    const names = Array.from({ length: count }, (_, id) => `${id}`).sort();
    const replies = await Promise.all(names.map((name) => SENDERS.form(app.url, name, 'x')));
    expect([replies.map(({ text }) => text), await app.saved()]).toEqual([names, names]);
  },
  90_000,
);

it('does not take its own busy process for a silent S3', async () => {
  const isAnswered = latch();
  let hasBlocked = false;
  const slow = async (call, next) => {
    if (call.operation === 'HeadBucket') {
      // Blocks for longer than a probe waits.
      if (!hasBlocked) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3500);
      hasBlocked = true;
      return next().finally(isAnswered.open);
    }
    await isAnswered;
    return next();
  };
  const { storage } = await storageOn(s3, [slow]);
  expect((await storage.publish(Buffer.from('x'), 1, named('a'))).key).toBe('a');
});

it('still knows a silent S3 when more calls wait than there are sockets', async () => {
  const { storage, proxy } = await storageOn(s3);
  proxy.freeze();
  const looks = Array.from({ length: 60 }, (_, id) => storage.tree().open(`${id}`));
  const statuses = await Promise.all(looks.map((look) => look.catch(({ status }) => status)));
  expect(statuses).toEqual(Array(60).fill(503));
});

it('gives up the calls on 50 dead connections, and serves the one that waited behind them', async () => {
  const { usual } = DEADLINE_MS;
  DEADLINE_MS.usual = 4000;
  defer(() => (DEADLINE_MS.usual = usual));
  const dead = (call, next) => (call.key.includes('dead') ? latch() : next());
  const { storage, proxy } = await storageOn(s3, [dead]);
  const save = (name) =>
    storage.publish(Buffer.from('x'), 1, named(name, { overwrite: true })).then(({ key }) => key);
  await save('first');
  const looks = Array.from({ length: 50 }, (_, id) =>
    storage
      .tree()
      .open(`dead${id}`)
      .catch(({ status }) => status),
  );
  await eventually(() => proxy.calls.filter(({ key }) => key.includes('dead')).length === 50);
  expect(await Promise.all([...looks, save('queued')])).toEqual([...Array(50).fill(503), 'queued']);
});

it.each([
  [409, 'ConditionalRequestConflict'],
  [429, 'TooManyRequests'],
  [503, 'SlowDown'],
])('keeps the name and waits while S3 says %i %s', async (status, code) => {
  let refusals = 4;
  const busy = (call, next) =>
    call.operation === 'CopyObject' && refusals-- > 0 ? refusal(status, code) : next();
  const app = await appOn(s3, { layers: [busy] });
  expect([(await SENDERS.form(app.url, 'a', 'x')).text, refusals]).toEqual(['a', -1]);
});

describe('a read that S3 breaks off', () => {
  const cutEvery = (cutAt, between?) => async (call, next) => {
    const reply = await next();
    if (call.operation !== 'GetObject' || reply.body.length <= cutAt) return reply;
    await between?.();
    return { ...reply, cutAt };
  };

  it('goes on from that byte, in a download and in a zip', async () => {
    const app = await appOn(s3, { compress: { resolve: (vindexes) => vindexes } });
    const content = bytesOf(3 * MiB).toString('hex');
    await SENDERS.form(app.url, 'a', content);
    app.proxy.layers.push(cutEvery(MiB + 1));
    expect(sha((await request(app.downloadUrl('a'))).bytes)).toBe(sha(content));
    const [first, second] = app.proxy.calls.filter(({ operation }) => operation === 'GetObject');
    expect(second.headers['if-match']).toBe(first.headers['if-match']);
    expect(second.headers.range).toMatch(/^bytes=[1-9]/);
    const zip = await request((await askForZip(app.zipUrl, ['a'])).text);
    expect(sha(zipTexts(zip.bytes).a)).toBe(sha(content));
  });

  it.each([
    ['honours', []],
    ['ignores', [(call, next) => next(changed(call, { headers: { 'if-match': undefined } }))]],
  ])('never joins two versions, where S3 %s If-Match', async (_, layers) => {
    const { storage, proxy } = await storageOn(s3, layers);
    const put = (seed) =>
      storage.publish(bytesOf(2 * MiB, seed), 2 * MiB, named('a', { overwrite: true }));
    const { savedPath } = await put('old');
    proxy.layers.unshift(cutEvery(MiB, () => put('new')));
    await expect(shaOfStream(storage.read(savedPath))).rejects.toMatchObject({
      code: 'STORAGE_FAILED',
    });
  });

  it('gives up when no try brings a byte', async () => {
    const { storage, proxy } = await storageOn(s3);
    const { savedPath } = await storage.publish(Buffer.from('data'), 4, named('a'));
    proxy.layers.push(cutEvery(0));
    await expect(shaOfStream(storage.read(savedPath))).rejects.toMatchObject({ status: 503 });
  });
});

it('starts an upload again once a block finds earlier pieces lost', async () => {
  const app = await appOn(s3);
  const exts = new Exts(app.url, 'a', bytesOf(23 * MiB));
  await exts.prepare();
  await exts.block(21 * MiB);
  const { bucket: Bucket, prefix } = app.settings;
  for (const piece of await app.tempBytes())
    await app.client.send(new DeleteObjectCommand({ Bucket, Key: `${prefix}.tmp/${piece}` }));
  expect([(await exts.block(MiB)).status, await app.saved()]).toEqual([500, []]);
  await exts.block(MiB);
  expect([exts.offset, await app.tempBytes()]).toEqual([0, []]);
});

it("sweeps a dead server's form where uploads are listed only by exact key", async () => {
  const { storage, tempBytes, multiparts } = await storageOn(s3, PROVIDERS.MinIO());
  const end = latch();
  async function* stalled() {
    yield* bytesAsSource(bytesOf(6 * MiB));
    await end;
  }
  const writing = storage.writeTemp(randomId(), 1, stalled(), 9 * MiB).catch(() => {});
  await eventually(async () => (await tempBytes()).length === 2);
  expect(await multiparts()).toHaveLength(1);
  await storage.sweep(Date.now() + 60_000, async () => false);
  expect(await tempBytes()).toEqual([]);
  end.open();
  await writing;
});

it("names a copy's source as an access point needs it", async () => {
  const bucket = 'arn:aws:s3:us-east-1:123456789012:accesspoint/files';
  const client = s3Client(1);
  const sources = [];
  // Answers before the SDK builds a request, so nothing is sent.
  client.middlewareStack.add(
    () =>
      async ({ input }: any) => {
        sources.push(input.CopySource);
        return { output: { $metadata: {} }, response: {} } as any;
      },
    { step: 'initialize', priority: 'high' },
  );
  const storage = new S3Storage({ client, bucket, prefix: 'a b' });
  storage.useState(new MemoryState());
  const temp = await storage.writeTemp('1'.repeat(32), 1, bytesAsSource('x'), 1);
  await storage.publish(temp, 1, named('a', { overwrite: true }));
  expect(sources.filter(Boolean).map(decodeURIComponent)).toEqual([
    `${bucket}/object/a b/.tmp/dext-${'1'.repeat(32)}.1.form`,
  ]);
});
