import type { DextUploadOptions } from 'nestjs-dext-upload';

/**
 * Disk, unless S3_BUCKET or REDIS_URL is set. The AWS SDK reads its own AWS_* variables.
 * The pages send large files straight to the bucket, so its CORS must allow their PUT.
 */
export async function backends(): Promise<DextUploadOptions> {
  const { S3_BUCKET: bucket, S3_ENDPOINT: endpoint, REDIS_URL } = process.env;
  const options: DextUploadOptions = {};
  if (bucket) {
    const { S3Client } = await import('@aws-sdk/client-s3');
    const { S3Storage } = await import('nestjs-dext-upload/s3');
    const client = new S3Client({
      endpoint,
      forcePathStyle: !!endpoint,
      requestChecksumCalculation: 'WHEN_REQUIRED',
    });
    options.storage = new S3Storage({ client, bucket });
  }
  if (REDIS_URL) {
    const { Redis } = await import('ioredis');
    const { RedisState } = await import('nestjs-dext-upload/redis');
    options.state = new RedisState({ client: new Redis(REDIS_URL) });
  }
  return options;
}
