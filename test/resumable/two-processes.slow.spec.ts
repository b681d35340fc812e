import { cleanUp, KiB, scratch, storeAt } from '../support/files.js';
import { useShortLeases } from '../support/lease.js';
import { startNode } from '../support/node.js';
import { takeoverSuite } from '../contracts/exts-takeover.js';

afterEach(cleanUp);
useShortLeases();

describe('two processes on one folder', () => {
  takeoverSuite(() => {
    const store = storeAt(scratch());
    return { ...store, startNode: () => startNode({ uploadDir: store.dir }) };
  }, 64 * KiB);
});
