import {
  CreateMultipartUploadCommand,
  PutObjectCommand,
  UploadPartCommand,
} from '@aws-sdk/client-s3';
import { digestId, randomId } from '../../../lib/common/ids.js';
import { bytesOf, cleanUp, MiB, sha, shaOfStream } from '../../support/files.js';
import { bytesAsSource, named, storageOn } from '../../support/on-s3.js';
import { useS3 } from '../../support/servers.js';

// The objects and layouts are made by hand, as version 0.1.0 left them.

const s3 = useS3();
afterEach(cleanUp);

async function released() {
  const store = await storageOn(s3);
  const id = randomId();
  const address = (key) => ({ Bucket: store.settings.bucket, Key: store.settings.prefix + key });
  const put = (key, Body, more = {}) =>
    store.client.send(new PutObjectCommand({ ...address(key), Body, ...more }));
  const piece = async (bytes) => {
    const key = `.tmp/dext-${id}.${randomId()}.piece`;
    return { key, length: bytes.length, etag: (await put(key, bytes)).ETag };
  };
  return { ...store, id, address, put, piece };
}

it.each([
  ['blocks that fit parts', [5 * MiB, 5 * MiB]],
  ['small blocks, one of them empty', [2 * MiB, 3 * MiB, 0, 7]],
])('finishes an upload of %s, whose layout has no part size', async (_, lengths) => {
  const { storage, client, id, address, piece, tempBytes } = await released();
  const bytes = bytesOf(37 * MiB);
  const whole = address(`.tmp/dext-${id}.whole`);
  const { UploadId } = await client.send(new CreateMultipartUploadCommand(whole));
  let offset = 5 * MiB;
  const Body = bytes.subarray(0, offset);
  await client.send(new UploadPartCommand({ ...whole, UploadId, PartNumber: 1, Body }));
  const pieces = [];
  for (const length of lengths) {
    pieces.push({ key: (await piece(bytes.subarray(offset, (offset += length)))).key, length });
  }

  let upload = {
    id,
    size: bytes.length,
    offset,
    epoch: 0,
    layout: { uploadId: UploadId, parts: 1, pieces },
  };
  expect(await storage.partials.holds(upload)).toBe(true);
  for (const end of [31 * MiB, 37 * MiB]) {
    const block = bytesAsSource(bytes.subarray(upload.offset, end));
    upload = { ...upload, offset: end, layout: await storage.partials.append(upload, block) };
  }
  const { location } = await storage.partials.assemble(upload);
  expect(await shaOfStream(storage.read(location))).toBe(sha(bytes));
  await storage.partials.remove(upload);
  expect(await tempBytes()).toEqual([]);
});

it('knows the copy and the marker of a save that died midway', async () => {
  const { storage, settings, put, piece, saved, tempBytes } = await released();
  const { key, etag } = await piece(Buffer.from('data'));
  const origin = digestId(`${key} ${etag}`);
  await put(`.tmp/dext-${digestId('a')}.claim`, origin);
  await put('a', 'data', { Metadata: { 'dext-origin': origin } });
  await storage.publish(`s3://${settings.bucket}/${settings.prefix}${key}`, 4, named('a'));
  expect([await saved(), await tempBytes()]).toEqual([['a'], []]);
});
