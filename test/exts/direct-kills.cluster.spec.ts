import { Direct } from '../support/direct.js';
import { bytesOf, cleanUp, eventually, MiB, scratch, sha } from '../support/files.js';
import { request } from '../support/http.js';
import { startNode } from '../support/node.js';
import { appOn, redisState } from '../support/on-s3.js';
import { PROVIDERS } from '../support/s3-providers.js';
import { startRedis, useS3 } from '../support/servers.js';

const s3 = useS3();
afterEach(cleanUp);

const BYTES = bytesOf(5 * MiB + 1);
const TIMEOUT = 120_000;

/** Sends a file to a node that dies once S3 has done `operation`. Gives the app that is left. */
async function killAfter(operation, options = {}) {
  const [redis, store] = await Promise.all([startRedis(), s3.newBucket()]);
  const proxy = await s3.newProxy(async (call, next) => {
    const reply = await next();
    if (call.operation === operation) await node.kill();
    return reply;
  });
  const node = await startNode({
    direct: true,
    uploadDir: scratch(),
    s3: { ...store.settings, port: proxy.port },
    redis: { port: redis.port },
    ...options,
  });
  const direct = new Direct(node.url, 'a', BYTES);
  await expect(direct.upload()).rejects.toThrow(/socket hang up|ECONNRESET/);
  const state = await redisState({}, redis);
  const layers = PROVIDERS.MinIO();
  const app = await appOn(s3, { direct: true, state, storage: { store }, layers, ...options });
  return { app, proxy, direct: direct.fork({ url: app.url }) };
}

// The cases run together, since each waits some seconds for the dead node's lease.

it(
  'goes on at another node after a kill at any step, and sends no part twice',
  async () => {
    const steps = [
      'PutObject',
      'CreateMultipartUpload',
      'ListParts',
      'CompleteMultipartUpload',
      'CopyObject',
    ];
    const resume = async (step) => {
      const { app, proxy, direct } = await killAfter(step);
      const { text } = await direct.upload();
      const { bytes } = await request(app.downloadUrl('a'));
      await eventually(async () => expect([step, await app.tempBytes()]).toEqual([step, []]));
      const calls = [...proxy.operations(), ...app.proxy.operations()];
      const puts = calls.filter((operation) => operation === 'UploadPart').length;
      return { step, text, sha: sha(bytes), saved: await app.saved(), puts };
    };
    expect(await Promise.all(steps.map(resume))).toEqual(
      steps.map((step) => ({ step, text: 'a', sha: sha(BYTES), saved: ['a'], puts: 2 })),
    );
  },
  TIMEOUT,
);

it(
  'leaves nothing after a kill if the client never comes back, on MinIO too',
  async () => {
    const abandon = async (step) => {
      const { app } = await killAfter(step, { expireAfterMs: 4000 });
      expect(await app.tempBytes()).not.toEqual([]);
      await eventually(async () => expect(await app.tempBytes()).toEqual([]), 40_000);
      expect(await app.saved()).toEqual([]);
    };
    await Promise.all(['CreateMultipartUpload', 'CompleteMultipartUpload'].map(abandon));
  },
  TIMEOUT,
);
