import { PutObjectCommand } from '@aws-sdk/client-s3';
import { inParallel } from '../../lib/common/concurrency.js';
import { startApp } from '../support/app.js';
import { cleanUp } from '../support/files.js';
import { orphansSuite } from '../contracts/orphans.js';
import { refusal } from '../support/s3-proxy.js';
import { transactionRequestSuite } from '../contracts/transactions-in-requests.js';
import { transactionSuite } from '../contracts/transactions.js';
import { redisState, storageOn } from '../support/on-s3.js';
import { useS3 } from '../support/servers.js';

const s3 = useS3();
afterEach(cleanUp);

async function openStore() {
  const [store, state] = await Promise.all([storageOn(s3), redisState()]);
  const { client, settings, proxy, storage } = store;
  const put = (key) =>
    new PutObjectCommand({ Bucket: settings.bucket, Key: settings.prefix + key, Body: 'data' });
  return {
    ...store,
    options: () => ({ storage, state }),
    tickMs: 1100,
    plant: (keys) => inParallel(keys, (key) => client.send(put(key))),
    failRemovals() {
      proxy.layers.push((call, next) =>
        /^DeleteObject/.test(call.operation) ? refusal(403, 'AccessDenied') : next(),
      );
      return () => proxy.layers.pop();
    },
  };
}

describe('outside a request', () => transactionSuite(openStore));
describe('in a request', () => transactionRequestSuite(openStore, startApp, false));
describe('with rollback', () => transactionRequestSuite(openStore, startApp, true));
describe('orphans', () => orphansSuite(openStore));
