import { clusterStoreOn } from '../support/cluster-store.js';
import { cleanUp, eventually } from '../support/files.js';
import { startSite } from '../support/operated-site.js';
import { useS3 } from '../support/servers.js';

const s3 = useS3();
const clusterStore = () => clusterStoreOn(s3);
afterEach(cleanUp);

it('passes its health check, which leaves nothing', async () => {
  const { a, b, store } = await startSite(clusterStore);
  await Promise.all([a.uploads.check(), b.uploads.check()]);
  await eventually(async () => expect(await store.tempBytes()).toEqual([]));
  expect(await store.saved()).toEqual([]);
});

it('fails its health check within seconds while Redis is frozen', async () => {
  const { a, store } = await startSite(clusterStore);
  store.redis.freeze();
  const started = performance.now();
  const error = await a.uploads.check().catch((error) => error);
  store.redis.thaw();
  expect(performance.now() - started).toBeLessThan(6000);
  expect([error.code, error.message]).toEqual([
    'STORAGE_UNAVAILABLE',
    expect.stringContaining('state store'),
  ]);
  await a.uploads.check();
});
