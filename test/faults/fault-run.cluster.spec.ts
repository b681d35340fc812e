import { setTimeout as sleep } from 'node:timers/promises';
import { GetObjectCommand } from '@aws-sdk/client-s3';
import { kill, longFreeze, shortFreeze } from './run/operator.js';
import { faultRun } from './run/run.js';
import { redisClient } from '../support/backends.js';
import { defer, MiB, scratch } from '../support/files.js';
import { refusal } from '../support/s3-proxy.js';
import { startRedis, useS3 } from '../support/servers.js';

/** Each takes a call to S3, and gives what the node gets for it. */
const CALL_FAULTS = {
  s3Error: async () => refusal(503, 'SlowDown'),
  s3LostCall: async () => ({ cutAt: 0 }),
  s3LostAnswer: async (next) => ({ ...(await next()), cutAt: 0 }),
  s3Delay: (next) => sleep(500).then(() => next()),
};

/** The SDK tries a call three times, so only a burst of faults gets through to the module. */
const burstOf = (kind) => async (site, random) => {
  const { layers } = site.store.proxy;
  layers.push((_call, next) => (random.oneIn(3) ? next() : CALL_FAULTS[kind](next)));
  const callsBefore = site.store.proxy.calls.length;
  do await sleep(100 + random.below(300));
  while (site.isStormy && site.store.proxy.calls.length < callsBefore + 10);
  layers.pop();
};

const outage = (server, stop, restart) => async (site, random) => {
  await site.store[server][stop]();
  await sleep(random.below(3000));
  await site.store[server][restart]();
};

async function openStore() {
  const [redis, bucket, proxy] = await Promise.all([startRedis(), s3.newBucket(), s3.newProxy()]);
  const { bucket: Bucket, prefix } = bucket.settings;
  const dir = scratch();
  const client = redisClient(redis.port);
  defer(() => client.disconnect());
  // The secret stays for good, and the claim on a name whose save was interrupted for a day.
  const records = async () => (await client.keys('*')).filter((key) => !/secret|name/.test(key));
  return {
    dir,
    redis,
    proxy,
    options: {
      uploadDir: dir,
      direct: true,
      s3: { ...bucket.settings, port: proxy.port },
      redis: { port: redis.port },
    },
    largestFile: 8 * MiB,
    outageStatuses: [503],
    cleansUpLate: true,
    saved: bucket.saved,
    leftovers: async () => [...(await bucket.tempBytes()), ...(await records())],
    async read(key) {
      const { Body } = await bucket.client.send(
        new GetObjectCommand({ Bucket, Key: prefix + key }),
      );
      return Buffer.from(await Body.transformToByteArray());
    },
  };
}

const backendFaults = {
  ...Object.fromEntries(Object.keys(CALL_FAULTS).map((kind) => [kind, burstOf(kind)])),
  s3Down: outage('proxy', 'close', 'open'),
  redisKill: outage('redis', 'kill', 'start'),
  s3Freeze: outage('proxy', 'freeze', 'thaw'),
  redisFreeze: outage('redis', 'freeze', 'thaw'),
};

const cluster = {
  name: 'cluster',
  expireAfterMs: 15_000,
  visitors: 24,
  directVisitors: 4,
  weight: 1,
  openStore,
  operators: [
    { faults: { kill }, pauseMs: (random) => random.below(10_000) },
    { faults: { longFreeze, shortFreeze }, pauseMs: (random) => random.below(6000) },
    { faults: backendFaults, pauseMs: (random) => random.below(2000) },
  ],
};

// Most of its time goes to requests, which every outage holds up.
const busy = {
  ...cluster,
  name: 'busy',
  weight: 3,
  operators: [
    { faults: { kill }, pauseMs: (random) => random.below(20_000) },
    { faults: { longFreeze, shortFreeze }, pauseMs: (random) => random.below(15_000) },
    { faults: backendFaults, pauseMs: (random) => random.below(12_000) },
  ],
};

// In this order, so that the buckets are emptied while S3 still runs.
faultRun([busy, cluster], { faults: 200, seeds: 1 });
const s3 = useS3();
