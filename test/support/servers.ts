import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import {
  AbortMultipartUploadCommand,
  CreateBucketCommand,
  ListMultipartUploadsCommand,
  paginateListObjectsV2,
} from '@aws-sdk/client-s3';
import { bulkDelete } from '../../lib/storage/s3/s3-connection.js';
import { redisClient, s3Client } from './backends.js';
import { startDatabase } from './databases.js';
import { defer, scratch } from './files.js';
import { freePort } from './http.js';
import { startS3Proxy } from './s3-proxy.js';
import { openSql } from './sql-pools.js';

async function launch(command, args, readyPattern) {
  const child = spawn(command, args, { stdio: ['ignore', 'pipe', 'inherit'] });
  const exited = once(child, 'exit');
  const ready = new Promise<any>((resolve) =>
    child.stdout.on('data', (data) => readyPattern.test(data) && resolve(data)),
  );
  await Promise.race([ready, exited.then(() => Promise.reject(new Error(`${command} exited.`)))]);
  return { child, stop: (signal) => (child.kill(signal), exited) };
}

/** A Redis for one test, which keeps its data across `kill` and `start`. */
export async function startRedis(...settings) {
  const port = await freePort();
  const args = [
    '--port',
    port,
    '--bind',
    '127.0.0.1',
    '--dir',
    scratch(),
    '--appendonly',
    'yes',
    '--appendfsync',
    'always',
    '--save',
    '',
    ...settings,
  ];
  let server;
  const start = async () => (server = await launch('redis-server', args, /Ready to accept/));
  const kill = () => server.stop('SIGKILL');
  await start();
  defer(kill);
  return {
    port,
    start,
    kill,
    freeze: () => server.child.kill('SIGSTOP'),
    thaw: () => server.child.kill('SIGCONT'),
  };
}

/**
 * A `redis`, a `postgres` or a `mariadb` for one test, with its `settings` for a node and a view of
 * its records. A `database` that already runs gets a new table instead.
 */
export async function startStateServer(name, database?) {
  if (name === 'redis') {
    const redis = await startRedis();
    const client = redisClient(redis.port);
    defer(() => client.disconnect());
    return {
      ...redis,
      settings: { redis: { port: redis.port } },
      environment: { REDIS_URL: `redis://127.0.0.1:${redis.port}` },
      recordNames: () => client.keys('*'),
      wipe: () => client.flushall(),
    };
  }
  database ??= await startDatabase(name);
  const sql = database.newSettings();
  const { query, close } = openSql(sql);
  defer(close);
  return {
    ...database,
    settings: { sql },
    environment: { DATABASE_URL: database.url },
    recordNames: async (table = sql.table) =>
      (await query(`SELECT kind, id FROM ${table}`)).map(({ kind, id }) => `${kind} ${id}`),
    wipe: () => query(`DROP TABLE ${sql.table}`),
  };
}

/** Ceph's gateway: the one at LOCAL_S3_PORT, or else one for all the tests of this file. */
export function useS3() {
  let server, client, port;
  beforeAll(async () => {
    // It also takes the next port, so keep clear of the range that the system hands out.
    port = Number(process.env.LOCAL_S3_PORT ?? 20_000 + 2 * (process.pid % 5000));
    if (!process.env.LOCAL_S3_PORT) server = await launch('scripts/local-s3', [port], /ready/);
    client = s3Client(port);
  }, 150_000);
  afterAll(async () => {
    client?.destroy();
    await server?.stop('SIGTERM');
  });

  return {
    /** A proxy before it, for one test. */
    async newProxy(...layers) {
      const proxy = await startS3Proxy(port, ...layers);
      defer(proxy.close);
      return proxy;
    },

    async newBucket(prefix = '첨부 +/') {
      const Bucket = randomUUID();
      await client.send(new CreateBucketCommand({ Bucket }));
      const objects = async () => {
        const found = [];
        for await (const page of paginateListObjectsV2({ client }, { Bucket }))
          found.push(...(page.Contents ?? []));
        return found.map(({ Key, Size }) => ({ key: Key.replace(prefix, ''), size: Size }));
      };
      const multiparts = async () =>
        (await client.send(new ListMultipartUploadsCommand({ Bucket }))).Uploads ?? [];
      const temp = async () => (await objects()).filter(({ key }) => key.startsWith('.tmp/'));
      defer(async () => {
        const keys = (await objects()).map(({ key }) => prefix + key);
        while (keys.length > 0) await client.send(bulkDelete(Bucket, keys.splice(0, 1000)));
        for (const { Key, UploadId } of await multiparts())
          await client.send(new AbortMultipartUploadCommand({ Bucket, Key, UploadId }));
      });
      return {
        client,
        settings: { port, bucket: Bucket, prefix },
        multiparts,
        saved: async () =>
          (await objects()).map(({ key }) => key).filter((key) => !key.startsWith('.tmp/')),
        tempSize: async () => (await temp()).reduce((sum, { size }) => sum + size, 0),
        tempBytes: async () => [
          ...(await temp()).map(({ key }) => key.slice(5)),
          ...(await multiparts()).map(({ Key }) => `multipart ${Key}`),
        ],
      };
    },
  };
}
