import { listingSuite } from '../contracts/listing.js';
import { clusterStoreOn } from '../support/cluster-store.js';
import { cleanUp } from '../support/files.js';
import { useS3 } from '../support/servers.js';
import { DIRECT_WIRE, STEPPED_WIRES } from '../support/stepped-wires.js';

const s3 = useS3();
afterEach(cleanUp);

listingSuite(() => clusterStoreOn(s3), [...STEPPED_WIRES, DIRECT_WIRE]);
