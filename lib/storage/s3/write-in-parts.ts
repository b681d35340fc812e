import { text } from 'node:stream/consumers';
import { randomId } from '../../common/ids.js';
import type { WriteOptions, S3Bucket } from './s3-bucket.js';
import { ifMissing } from './s3-failure.js';
import { S3Multipart } from './s3-multipart.js';
import { leaveToSweep, undoOnFailure } from './undo.js';
import { tempKey } from './temp-keys.js';

/**
 * Writes an object in parts, whole or not at all. `fill` writes the parts, and gives their total
 * size. Meanwhile a pointer object names the multipart upload for the sweep, which could not
 * otherwise tell it from the app's own, or on MinIO find it at all.
 */
export async function writeInParts(
  bucket: S3Bucket,
  { key, owner, headers, ifNew }: WriteOptions & { key: string; owner: string },
  fill: (multipart: S3Multipart) => Promise<number>,
): Promise<void> {
  const multipart = await S3Multipart.begin(bucket, key, headers);
  const pointer = tempKey(owner, `${randomId()}.pointer`);
  const write = async () => {
    const { uploadId } = multipart;
    await bucket.put(pointer, Buffer.from(JSON.stringify({ version: 1, key, uploadId })));
    await multipart.complete(await fill(multipart), ifNew);
  };
  await undoOnFailure(write(), () => multipart.abort().then(() => bucket.remove([pointer])));
  await bucket.remove([pointer]).catch(leaveToSweep);
}

/** Aborts the multipart upload that a pointer names. */
export async function abortPointed(bucket: S3Bucket, pointer: string): Promise<void> {
  const json = await text(bucket.get(pointer)).catch(ifMissing);
  if (!json) return;
  const { key, uploadId } = JSON.parse(json) as { key: string; uploadId: string };
  await new S3Multipart(bucket, key, uploadId).abort();
}
