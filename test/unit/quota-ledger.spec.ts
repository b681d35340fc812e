import { DiskState } from '../../lib/storage/disk/disk-state.js';
import { cleanUp, scratch } from '../support/files.js';
import { ledgerSuite } from '../support/ledger-suite.js';

afterEach(cleanUp);

ledgerSuite(() => {
  const dir = scratch();
  return [new DiskState(dir, false), new DiskState(dir, false)];
});
