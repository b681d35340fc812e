import { RedisState } from '../../lib/state/redis/index.js';
import { S3Storage } from '../../lib/storage/s3/index.js';
import { redisClient, s3Client } from './backends.js';
import { defer, scratch } from './files.js';
import { startRedis } from './servers.js';

/** Every app on it has clients of its own, so the nodes share nothing but S3 and Redis. */
export async function clusterStoreOn(s3) {
  const [redis, bucket] = await Promise.all([startRedis(), s3.newBucket()]);
  const plain = { uploadDir: scratch(), s3: bucket.settings, redis: { port: redis.port } };
  function options() {
    const [forS3, forRedis] = [s3Client(bucket.settings.port), redisClient(redis.port)];
    defer(() => (forS3.destroy(), forRedis.disconnect()));
    const storage = new S3Storage({ ...bucket.settings, client: forS3 });
    return { storage, state: new RedisState({ client: forRedis }) };
  }
  return { ...bucket, redis, plain, options };
}
