import http from 'node:http';
import {
  CreateMultipartUploadCommand,
  ListPartsCommand,
  PutObjectCommand,
} from '@aws-sdk/client-s3';
import { inParallel } from '../../../lib/common/concurrency.js';
import { S3Storage } from '../../../lib/storage/s3/index.js';
import { partSizeFor } from '../../../lib/storage/s3/s3-multipart.js';
import {
  bytesOf,
  cleanUp,
  defer,
  GiB,
  MiB,
  scratch,
  sha,
  shaOfStream,
} from '../../support/files.js';
import { hashOfGenerated, uploadGenerated } from '../../support/generated.js';
import { askForZip, request, startDownload } from '../../support/http.js';
import { startNode } from '../../support/node.js';
import { changed, refusal, without } from '../../support/s3-proxy.js';
import { Exts, SENDERS } from '../../support/x5.js';
import { zipTexts } from '../../support/zip.js';
import { appOn } from '../../support/on-s3.js';
import { listsWithoutTokens } from '../../support/s3-providers.js';
import { useS3 } from '../../support/servers.js';

const s3 = useS3();
afterEach(cleanUp);

it('keeps parts equal while the block size changes', async () => {
  const app = await appOn(s3);
  const exts = new Exts(app.url, 'a', bytesOf(30 * MiB));
  await exts.prepare();
  for (const length of [MiB, 3 * MiB + 5, 8 * MiB, 100, 9 * MiB, 1]) await exts.block(length);
  const [{ Key, UploadId }] = await app.multiparts();
  const { Parts } = await app.client.send(
    new ListPartsCommand({ Bucket: app.settings.bucket, Key, UploadId }),
  );
  expect(Parts.map(({ Size }) => Size)).toEqual(Array(4).fill(5 * MiB));
  await exts.finish(4 * MiB);
  expect(sha((await request(app.downloadUrl('a'))).bytes)).toBe(sha(exts.bytes));
});

it('sizes parts so that any file needs at most 10,000', () => {
  const sizes = [0, 50_000 * MiB, 50_000 * MiB + 1, 1024 * GiB];
  expect(sizes.map((size) => partSizeFor(size) / MiB)).toEqual([5, 5, 10, 105]);
});

it('fills parts larger than a piece', async () => {
  const app = await appOn(s3);
  const exts = new Exts(app.url, 'a', bytesOf(23 * MiB), { size: 60 * GiB });
  await exts.prepare();
  for (const length of [12 * MiB, 10 * MiB, MiB]) await exts.block(length);
  const [{ Key, UploadId }] = await app.multiparts();
  const { Parts } = await app.client.send(
    new ListPartsCommand({ Bucket: app.settings.bucket, Key, UploadId }),
  );
  expect([Parts.map(({ Size }) => Size), await app.tempSize()]).toEqual([
    [10 * MiB, 10 * MiB],
    3 * MiB,
  ]);
});

// S3_BLOCKS=10050 passes S3's limit of 10,000 parts, and takes a quarter of an hour.
const BLOCKS = Number(process.env.S3_BLOCKS ?? 200);

it(
  `takes a file in ${BLOCKS} blocks, with no part for each`,
  async () => {
    const app = await appOn(s3);
    const agent = new http.Agent({ keepAlive: true });
    defer(() => agent.destroy());
    const exts = new Exts(app.url, 'a', bytesOf(6 * MiB), { agent });
    expect((await exts.upload(Math.floor(exts.size / BLOCKS))).text).toBe('a');
    expect(app.proxy.operations().filter((name) => name.startsWith('UploadPart'))).toHaveLength(2);
    expect([sha((await request(app.downloadUrl('a'))).bytes), await app.tempBytes()]).toEqual([
      sha(exts.bytes),
      [],
    ]);
  },
  60_000 + 300 * BLOCKS,
);

it('keeps memory far below the size of a block', async () => {
  const { settings } = await s3.newBucket();
  const node = await startNode({ uploadDir: scratch(), s3: settings });
  const before = node.rss();
  const reply = await uploadGenerated(node.url, { mode: 'EXTS', size: 600 * MiB, block: GiB });
  expect(await shaOfStream(await startDownload(`${node.origin}/download?key=${reply}`))).toBe(
    hashOfGenerated(600 * MiB),
  );
  expect(node.peakRss() - before).toBeLessThan(150 * MiB);
}, 180_000);

it.each([5 * GiB, MiB])('saves inside S3, with a copy limit of %i bytes', async (maxCopySize) => {
  const handler = async ([item]) => {
    app.proxy.calls.length = 0;
    return {
      tmpPath: item.tmpPath,
      ...(await item.save(`${app.dir}/sub/b`)),
      commands: app.proxy.operations(),
    };
  };
  const app = await appOn(s3, { storage: { maxCopySize }, handler });
  const saved = JSON.parse((await SENDERS.form(app.url, 'a', bytesOf(11 * MiB))).text);
  const root = `s3://${app.settings.bucket}/${app.settings.prefix}`;
  expect(saved).toMatchObject({
    tmpPath: expect.stringContaining(`${root}.tmp/`),
    savedPath: `${root}sub/b`,
    key: 'sub/b',
  });
  expect(saved.commands).toContain(maxCopySize === MiB ? 'UploadPartCopy' : 'CopyObject');
  expect(saved.commands.filter((name) => /^(GetObject|UploadPart)$/.test(name))).toEqual([]);
});

it("aborts its own abandoned copy, and nobody else's multipart upload", async () => {
  let isDown = false;
  const app = await appOn(s3, { storage: { maxCopySize: MiB } });
  app.proxy.layers.push((call, next) => {
    isDown ||= call.operation === 'UploadPartCopy';
    return isDown ? refusal(500, 'InternalError') : next();
  });
  const { bucket: Bucket, prefix } = app.settings;
  const theirs = [`${prefix}.tmp/theirs`, `${prefix}saved.bin`, 'elsewhere'];
  for (const Key of theirs)
    await app.client.send(new CreateMultipartUploadCommand({ Bucket, Key }));
  expect((await SENDERS.form(app.url, 'ours', bytesOf(2 * MiB))).status).toBe(503);
  expect(await app.multiparts()).toHaveLength(4);

  await new S3Storage({ client: app.client, ...app.settings }).sweep(
    Date.now() + 60_000,
    async () => false,
  );
  expect([(await app.multiparts()).map(({ Key }) => Key).sort(), await app.tempSize()]).toEqual([
    theirs.sort(),
    0,
  ]);
});

it('lists page by page, with tokens or without', async () => {
  const app = await appOn(s3, { compress: { resolve: (vindexes) => vindexes } });
  const { bucket: Bucket, prefix } = app.settings;
  const keys = Array.from({ length: 1050 }, (_, id) => `many/${id}`);
  await inParallel(keys, (key) =>
    app.client.send(new PutObjectCommand({ Bucket, Key: prefix + key, Body: Buffer.of(1) })),
  );
  app.proxy.calls.length = 0;
  const files = app.downloads.list('many');
  const listed = [(await files.next()).value.vindex];
  expect(app.proxy.operations()).toEqual(['ListObjects']);
  for await (const { vindex } of files) listed.push(vindex);
  expect(listed.sort()).toEqual(keys.sort());

  app.proxy.layers.push(listsWithoutTokens(1000));
  const zip = await request((await askForZip(app.zipUrl, ['many'])).text);
  expect(
    Object.keys(zipTexts(zip.bytes))
      .filter((name) => !name.endsWith('/'))
      .sort(),
  ).toEqual(keys);
}, 180_000);

it('fails a listing that cannot be continued', async () => {
  const app = await appOn(s3);
  for (const name of ['a', 'b', 'c']) await SENDERS.form(app.url, name, 'x');
  app.proxy.layers.push(listsWithoutTokens(2), (call, next) =>
    next(changed(call, { query: without(call.query, 'start-after') })),
  );
  expect(await request(`${app.origin}/list`)).toMatchObject({
    status: 500,
    text: expect.stringContaining('breaks off'),
  });
});

it("goes on working while more downloads are stalled than the SDK's client has sockets", async () => {
  const app = await appOn(s3);
  await SENDERS.form(app.url, 'large', bytesOf(24 * MiB));
  const stalled = await Promise.all(
    Array.from({ length: 52 }, () => startDownload(app.downloadUrl('large'))),
  );
  expect((await SENDERS.form(app.url, 'small', 'x')).status).toBe(200);
  for (const download of stalled) download.destroy();
}, 90_000);
