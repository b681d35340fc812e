import { DiskState } from '../../lib/state/disk/disk-state.js';
import { RedisState } from '../../lib/state/redis/index.js';
import { S3Storage } from '../../lib/storage/s3/index.js';
import { startApp } from './app.js';
import { redisClient, s3Client } from './backends.js';
import { defer, scratch } from './files.js';
import { startRedis } from './servers.js';

/** A storage behind a proxy of its own, in a new bucket unless `store` gives one. */
export async function storageOn(s3, layers = [], { store, clientSettings, ...options }: any = {}) {
  const [bucket, proxy] = await Promise.all([store ?? s3.newBucket(), s3.newProxy(...layers)]);
  const client = s3Client(proxy.port, clientSettings);
  defer(() => client.destroy());
  const storage = new S3Storage({ client, ...bucket.settings, ...options });
  // Until a module lends it its own.
  storage.useState(new DiskState(scratch(), false));
  return { ...bucket, proxy, storage };
}

/** An app on such a storage. Its state is on disk, unless `state` says otherwise. */
export async function appOn(s3, { layers, storage, handler, ...options }: any = {}) {
  const store = await storageOn(s3, layers, storage);
  return { ...(await startApp({ storage: store.storage, ...options }, { handler })), ...store };
}

export async function redisState(settings = {}, server?) {
  const client = redisClient((server ?? (await startRedis())).port, settings);
  defer(() => client.disconnect());
  return new RedisState({ client });
}

export const named = (name, more = {}) => ({
  dir: '',
  folders: [],
  name,
  overwrite: false,
  ...more,
});

export async function* bytesAsSource(bytes) {
  yield [Buffer.from(bytes)];
}
