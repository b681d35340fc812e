import fs from 'node:fs';
import {
  CreateMultipartUploadCommand,
  PutObjectCommand,
  UploadPartCommand,
} from '@aws-sdk/client-s3';
import { StorageService } from '../../../lib/index.js';
import { startApp } from '../../support/app.js';
import { connect } from '../../support/backends.js';
import { Direct } from '../../support/direct.js';
import {
  bytesOf,
  cleanUp,
  filesUnder,
  MiB,
  scratch,
  sha,
  shaOfStream,
} from '../../support/files.js';
import { unpackStore } from '../../support/fixtures.js';
import { useS3 } from '../../support/servers.js';

const s3 = useS3();
afterEach(cleanUp);

const FIXTURE = 'test/fixtures/format-3/direct';

it('finishes a direct upload of format 3, which has its first part', async () => {
  const keys = JSON.parse(fs.readFileSync(`${FIXTURE}/keys.json`, 'utf8'));
  const uploadDir = scratch();
  unpackStore(FIXTURE, uploadDir);
  const recordPath = `${uploadDir}/${filesUnder(uploadDir).find((name) => /upload\/.*json$/.test(name))}`;
  const record = JSON.parse(fs.readFileSync(recordPath, 'utf8'));

  // The bucket is filled by hand. Only the id of its multipart upload cannot be the fixture's.
  const { client, settings, tempBytes } = await s3.newBucket();
  const address = (name) => ({ Bucket: settings.bucket, Key: `${settings.prefix}.tmp/${name}` });
  const bytes = bytesOf(11 * MiB, 'direct');
  const whole = address(`dext-${record.id}.whole`);
  const { UploadId } = await client.send(new CreateMultipartUploadCommand(whole));
  const Body = bytes.subarray(0, 5 * MiB);
  await client.send(new UploadPartCommand({ ...whole, UploadId, PartNumber: 1, Body }));
  await client.send(new PutObjectCommand({ ...address(keys.objects[0]), Body: Buffer.alloc(0) }));
  record.layout.uploadId = UploadId;
  fs.writeFileSync(recordPath, JSON.stringify(record));

  const { storage } = connect({ s3: settings });
  const app = await startApp({ uploadDir, storage, direct: true, owner: () => 'demo' });
  const upload = new Direct(app.url, 'direct', bytes, { key: keys.direct });
  await upload.sign();
  expect([upload.missing, (await upload.upload()).text]).toEqual([[2, 3], 'direct']);
  expect(await shaOfStream(app.nest.get(StorageService).read('direct'))).toBe(sha(bytes));
  expect(await tempBytes()).toEqual([]);
});
