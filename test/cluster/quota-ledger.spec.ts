import { cleanUp } from '../support/files.js';
import { ledgerSuite } from '../support/ledger-suite.js';
import { redisState } from './on-s3.js';
import { startRedis } from './servers.js';

afterEach(cleanUp);

ledgerSuite(async () => {
  const server = await startRedis('--appendonly', 'no');
  return Promise.all([redisState({}, server), redisState({}, server)]);
});
