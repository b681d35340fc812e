import { DiskState } from '../../../lib/state/disk/disk-state.js';
import { storageContract } from '../../contracts/storage.js';
import { cleanUp, MiB, scratch } from '../../support/files.js';
import { storageOn } from '../../support/on-s3.js';
import { PROVIDERS } from '../../support/s3-providers.js';
import { useS3 } from '../../support/servers.js';

const s3 = useS3();
afterEach(cleanUp);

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
