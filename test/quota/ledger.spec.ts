import { DiskState } from '../../lib/state/disk/disk-state.js';
import { cleanUp, scratch } from '../support/files.js';
import { ledgerSuite } from '../contracts/ledger.js';

afterEach(cleanUp);

ledgerSuite(() => {
  const dir = scratch();
  return [new DiskState(dir, false), new DiskState(dir, false)];
});
