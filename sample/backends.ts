import type { DextUploadOptions } from 'nestjs-dext-upload';

/**
 * Disk, unless S3_BUCKET, REDIS_URL or DATABASE_URL is set. The AWS SDK reads its own AWS_* variables.
 * The pages send large files straight to the bucket, so its CORS must allow their PUT.
 */
export async function backends(): Promise<DextUploadOptions> {
  const { S3_BUCKET: bucket, S3_ENDPOINT: endpoint, REDIS_URL, DATABASE_URL } = process.env;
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
  } else if (DATABASE_URL) {
    options.state = await sqlState(DATABASE_URL);
  }
  return options;
}

async function sqlState(url: string) {
  const { MysqlState, PostgresState } = await import('nestjs-dext-upload/sql');
  if (/^postgres(ql)?:/.test(url)) {
    const { Pool } = await import('pg');
    return new PostgresState({ pool: new Pool({ connectionString: url }) });
  }
  if (/^(mysql|mariadb):/.test(url)) {
    const { createPool } = await import('mysql2/promise');
    return new MysqlState({ pool: createPool(url) });
  }
  throw new Error('DATABASE_URL must start with postgres:// or mysql://.');
}
