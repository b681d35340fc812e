import { cleanUp } from '../support/files.js';
import { ledgerSuite } from '../contracts/ledger.js';
import { redisState } from '../support/on-s3.js';
import { startRedis } from '../support/servers.js';

afterEach(cleanUp);

ledgerSuite(async () => {
  const server = await startRedis('--appendonly', 'no');
  return Promise.all([redisState({}, server), redisState({}, server)]);
});
