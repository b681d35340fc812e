import { text } from 'node:stream/consumers';
import { digestId } from '../../common/ids.js';
import type { S3Bucket } from './s3-bucket.js';
import { ifMissing, s3StatusOf } from './s3-failure.js';
import { tempKey } from './temp-keys.js';
import { leaveToSweep, undoOnFailure } from './undo.js';

/**
 * Keeps apart the copies of servers that share a bucket but no state store. Ceph and others honour
 * If-None-Match on a PUT only, so a marker that is PUT holds the name while `work` runs. Gives
 * false if other bytes have the marker.
 */
export async function withMarker(
  bucket: S3Bucket,
  key: string,
  origin: string,
  work: () => Promise<boolean>,
): Promise<boolean> {
  const { connection } = bucket;
  if (connection.lacks('conditional put') || connection.limitsWrites) return work();

  const marker = tempKey(digestId(key), 'claim');
  try {
    await bucket.put(marker, Buffer.from(origin), { ifNew: true });
  } catch (error) {
    if (s3StatusOf(error) !== 412) throw error;
    if ((await text(bucket.get(marker)).catch(ifMissing)) !== origin) return false;
  }
  const free = () => bucket.remove([marker]).catch(leaveToSweep);
  const result = await undoOnFailure(work(), free);
  await free();
  return result;
}
