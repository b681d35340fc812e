import {
  CreateMultipartUploadCommand,
  PutObjectCommand,
  UploadPartCommand,
} from '@aws-sdk/client-s3';
import { deriveCipherKey, sealKey } from '../../lib/resumable/upload-key.js';
import { twoNodeSuite } from '../contracts/two-nodes.js';
import { redisClient } from '../support/backends.js';
import { clusterStoreOn } from '../support/cluster-store.js';
import { bytesOf, cleanUp, MiB, sha } from '../support/files.js';
import { request } from '../support/http.js';
import { startNode } from '../support/node.js';
import { startStateServer, useS3 } from '../support/servers.js';
import { Exts } from '../support/x5.js';

const s3 = useS3();
afterEach(cleanUp);

twoNodeSuite(s3, () => startStateServer('redis'), { isFull: true });

it('resumes an upload that format version 1 left in Redis and S3', async () => {
  const store = await clusterStoreOn(s3);
  const node = await startNode(store.plain);
  const exts = new Exts(node.url, 'a', bytesOf(5 * MiB + 10));
  const [id, expiresAt] = ['1'.repeat(32), Date.now() + 60_000];
  const { bucket: Bucket, prefix } = store.settings;
  const whole = { Bucket, Key: `${prefix}.tmp/dext-${id}.whole` };
  const { UploadId } = await store.client.send(new CreateMultipartUploadCommand(whole));
  await store.client.send(
    new UploadPartCommand({ ...whole, UploadId, PartNumber: 1, Body: exts.bytes.subarray(0, -10) }),
  );
  const piece = { key: `.tmp/dext-${id}.abc.piece`, length: 4 };
  await store.client.send(
    new PutObjectCommand({ Bucket, Key: prefix + piece.key, Body: exts.bytes.subarray(-10, -6) }),
  );
  const record = {
    version: 1,
    id,
    size: exts.size,
    offset: exts.size - 6,
    layout: { uploadId: UploadId, parts: 1, pieces: [piece] },
  };
  const client = redisClient(store.redis.port);
  const seed = (key, value, lease) =>
    client.hset(key, { revision: 'r', value: JSON.stringify(value), lease, expiresAt });
  await seed(`dext:{upload}:${id}`, record, '0-free');
  await seed(`dext:{secret}:${'0'.repeat(32)}`, { version: 1, secret: 's' }, '').finally(() =>
    client.disconnect(),
  );

  exts.key = sealKey(deriveCipherKey('s', 'exts'), '', { ...record, issuedAt: 0 });
  expect((await exts.prepare()).text).toContain(`size=${record.offset}`);
  await exts.finish(MiB);
  expect(sha((await request(`${node.origin}/download?key=a`)).bytes)).toBe(sha(exts.bytes));
});
