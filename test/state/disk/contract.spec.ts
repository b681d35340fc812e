import { DiskState } from '../../../lib/state/disk/disk-state.js';
import { stateContract } from '../../contracts/state.js';
import { cleanUp, scratch } from '../../support/files.js';

afterEach(cleanUp);

stateContract(() => {
  const dir = scratch();
  return [new DiskState(dir, false), new DiskState(dir, true)];
});
