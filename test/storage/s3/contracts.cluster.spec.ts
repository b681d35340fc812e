import { storageContract } from '../../contracts/storage.js';
import { cleanUp, MiB } from '../../support/files.js';
import { storageOn } from '../../support/on-s3.js';
import { PROVIDERS } from '../../support/s3-providers.js';
import { useS3 } from '../../support/servers.js';

const s3 = useS3();
afterEach(cleanUp);

describe('Ceph', () => storageContract(() => storageOn(s3)));

/** The topics whose calls each imitation answers otherwise than Ceph does. */
const CHANGED_TOPICS = {
  'AWS S3': ['saves', 'names'],
  'Google Cloud Storage': ['saves', 'names', 'parts', 'clean-up'],
  Garage: ['names'],
  'Backblaze B2': ['saves', 'names'],
  'Cloudflare R2': ['saves', 'names', 'parts'],
  MinIO: ['parts', 'clean-up'],
  'Naver Object Storage': ['saves', 'parts'],
  'a server that gives no page tokens': ['listings', 'parts', 'clean-up'],
};

// With a low limit on one copy, small files are saved by a copy and large ones in parts.
describe.each(Object.keys(PROVIDERS))('an imitation of %s', (name) =>
  storageContract(
    () => storageOn(s3, PROVIDERS[name](), { maxCopySize: 6 * MiB }),
    CHANGED_TOPICS[name],
  ),
);
