import { RedisState } from '../../lib/storage/redis/index.js';
import { S3Storage } from '../../lib/storage/s3/index.js';
import { redisClient } from '../support/backends.js';
import { stateContract, storageContract } from '../support/contracts.js';
import { diskContracts } from '../support/disk-contracts.js';
import { cleanUp, defer, MiB } from '../support/files.js';
import { startRedis, useS3 } from './servers.js';

const s3 = useS3();
afterEach(cleanUp);

diskContracts();

describe.each([
  ['S3 storage', {}],
  ['S3 storage that copies in parts', { maxCopySize: MiB }],
])('%s', (_, options) =>
  storageContract(async () => {
    const { client, settings, tempBytes } = await s3.newBucket();
    return { storage: new S3Storage({ client, ...settings, ...options }), tempBytes };
  }),
);

describe('Redis state', () =>
  stateContract(async () => {
    const { port } = await startRedis();
    return [0, 1].map(() => {
      const client = redisClient(port);
      defer(() => client.disconnect());
      return new RedisState({ client });
    });
  }));
