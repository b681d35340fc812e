import { RedisState } from '../../lib/state/redis/index.js';
import { stateContract } from '../contracts/state.js';
import { redisClient } from '../support/backends.js';
import { cleanUp, defer } from '../support/files.js';
import { startRedis } from '../support/servers.js';

afterEach(cleanUp);

stateContract(async () => {
  const { port } = await startRedis();
  return [0, 1].map(() => {
    const client = redisClient(port);
    defer(() => client.disconnect());
    return new RedisState({ client });
  });
});
