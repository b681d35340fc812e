import { S3Client, type S3ClientConfig } from '@aws-sdk/client-s3';
import { Redis } from 'ioredis';
import { RedisState } from '../../lib/state/redis/index.js';
import { S3Storage } from '../../lib/storage/s3/index.js';
import { openSql } from './sql-pools.js';

export const s3Settings = (port): S3ClientConfig => ({
  endpoint: `http://127.0.0.1:${port}`,
  region: 'us-east-1',
  forcePathStyle: true,
  credentials: { accessKeyId: 'test', secretAccessKey: 'testsecret' },
  requestChecksumCalculation: 'WHEN_REQUIRED',
});

export const s3Client = (port, settings = {}) => new S3Client({ ...s3Settings(port), ...settings });

export const redisClient = (port, settings = {}) =>
  new Redis(port, '127.0.0.1', settings).on('error', () => {});

// As in an app, a process reaches all the buckets of one server through one client.
const clients = new Map();
const sharedS3Client = (port) => clients.get(port) ?? clients.set(port, s3Client(port)).get(port);

/** `sql` is a database's `newSettings()`. */
export function connect({ s3, redis, sql }: any) {
  return {
    storage: s3 && new S3Storage({ ...s3, client: sharedS3Client(s3.port) }),
    state: sql
      ? openSql(sql).state
      : redis && new RedisState({ ...redis, client: redisClient(redis.port) }),
  };
}
