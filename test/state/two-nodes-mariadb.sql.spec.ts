import { twoNodeSuite } from '../contracts/two-nodes.js';
import { useDatabase } from '../support/databases.js';
import { cleanUp } from '../support/files.js';
import { startStateServer, useS3 } from '../support/servers.js';

const s3 = useS3();
afterEach(cleanUp);

const database = useDatabase('mariadb');
twoNodeSuite(s3, () => startStateServer('mariadb', database));
