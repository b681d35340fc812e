import { DiskState } from '../../lib/storage/disk/disk-state.js';
import { MemoryState } from '../../lib/storage/memory-state.js';
import { RedisState } from '../../lib/storage/redis/index.js';
import { redisClient } from '../support/backends.js';
import { stateContract, storageContract } from '../support/contracts.js';
import { diskContracts } from '../support/disk-contracts.js';
import { cleanUp, defer, MiB, scratch } from '../support/files.js';
import { storageOn } from './on-s3.js';
import { PROVIDERS } from './providers.js';
import { startRedis, useS3 } from './servers.js';

const s3 = useS3();
afterEach(cleanUp);

diskContracts();

const contractThrough = (layers, options) =>
  storageContract(async () => {
    const store = await storageOn(s3, layers(), options);
    store.storage.useState(new DiskState(scratch(), false));
    return store;
  });

describe('Ceph', () => contractThrough(() => [], {}));

// With a low limit on one copy, small files are saved by a copy and large ones in parts.
describe.each(Object.keys(PROVIDERS))('an imitation of %s', (name) =>
  contractThrough(PROVIDERS[name], { maxCopySize: 6 * MiB }),
);

describe('memory state', () => stateContract(() => Array(2).fill(new MemoryState())));

describe('Redis state', () =>
  stateContract(async () => {
    const { port } = await startRedis();
    return [0, 1].map(() => {
      const client = redisClient(port);
      defer(() => client.disconnect());
      return new RedisState({ client });
    });
  }));
