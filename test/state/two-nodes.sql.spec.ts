import { twoNodeSuite } from '../contracts/two-nodes.js';
import { DATABASES, useDatabase } from '../support/databases.js';
import { cleanUp } from '../support/files.js';
import { startStateServer, useS3 } from '../support/servers.js';

const s3 = useS3();
afterEach(cleanUp);

describe.each(DATABASES)('%s', (name) => {
  const database = useDatabase(name);
  twoNodeSuite(s3, () => startStateServer(name, database));
});
