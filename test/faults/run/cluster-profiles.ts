import { setTimeout as sleep } from 'node:timers/promises';
import { GetObjectCommand } from '@aws-sdk/client-s3';
import { MiB, scratch, storeAt } from '../../support/files.js';
import { refusal } from '../../support/s3-proxy.js';
import { startStateServer } from '../../support/servers.js';
import { kill, longFreeze, shortFreeze } from './operator.js';
import { withShelf } from './two-stores.js';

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

function viewsOf({ client, settings, saved, tempBytes }) {
  const read = async (key) => {
    const command = new GetObjectCommand({ Bucket: settings.bucket, Key: settings.prefix + key });
    return Buffer.from(await (await client.send(command)).Body.transformToByteArray());
  };
  return { saved, leftovers: tempBytes, read };
}

async function openStore(s3, stateName) {
  const [state, bucket, proxy] = await Promise.all([
    startStateServer(stateName),
    s3.newBucket(),
    s3.newProxy(),
  ]);
  const throughProxy = ({ settings }) => ({ s3: { ...settings, port: proxy.port } });
  const dir = scratch();
  // The secret stays for good, and the claim on a name whose save was interrupted for a day.
  const records = async () => (await state.recordNames()).filter((key) => !/secret|name/.test(key));
  const main = {
    ...viewsOf(bucket),
    dir,
    state,
    proxy,
    options: { uploadDir: dir, direct: true, ...throughProxy(bucket), ...state.settings },
    largestFile: 8 * MiB,
    outageStatuses: [503],
    cleansUpLate: true,
    leftovers: async () => [...(await bucket.tempBytes()), ...(await records())],
  };
  // One of the three runs saves and moves between S3 and a disk, and the others between buckets.
  if (stateName === 'mariadb') {
    const uploadDir = scratch();
    return withShelf(main, storeAt(uploadDir), { uploadDir });
  }
  const shelf = await s3.newBucket();
  return withShelf(main, viewsOf(shelf), throughProxy(shelf));
}

const backendFaults = {
  ...Object.fromEntries(Object.keys(CALL_FAULTS).map((kind) => [kind, burstOf(kind)])),
  s3Down: outage('proxy', 'close', 'open'),
  stateKill: outage('state', 'kill', 'start'),
  s3Freeze: outage('proxy', 'freeze', 'thaw'),
  stateFreeze: outage('state', 'freeze', 'thaw'),
};

/** Two nodes on S3 and the state server of this name, all of which fail. */
export function clusterProfiles(name, getS3) {
  const cluster = {
    name,
    expireAfterMs: 15_000,
    visitors: 24,
    directVisitors: 4,
    weight: 1,
    openStore: () => openStore(getS3(), name),
    operators: [
      { faults: { kill }, pauseMs: (random) => random.below(10_000) },
      { faults: { longFreeze, shortFreeze }, pauseMs: (random) => random.below(6000) },
      { faults: backendFaults, pauseMs: (random) => random.below(2000) },
    ],
  };

  // Most of its time goes to requests, which every outage holds up.
  const busy = {
    ...cluster,
    name: `busy ${name}`,
    weight: 3,
    operators: [
      { faults: { kill }, pauseMs: (random) => random.below(20_000) },
      { faults: { longFreeze, shortFreeze }, pauseMs: (random) => random.below(15_000) },
      { faults: backendFaults, pauseMs: (random) => random.below(12_000) },
    ],
  };

  return { cluster, busy };
}
