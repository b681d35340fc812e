import { DiskFolders } from '../../lib/storage/disk/disk-folders.js';
import { DiskState } from '../../lib/storage/disk/disk-state.js';
import { DiskStorage } from '../../lib/storage/disk/disk-storage.js';
import { stateContract, storageContract } from './contracts.js';
import { scratch, storeAt } from './files.js';

export function diskContracts() {
  describe('disk storage', () =>
    storageContract(() => {
      const { dir, tempBytes } = storeAt(scratch());
      return { storage: new DiskStorage(new DiskFolders(dir, `${dir}/.tmp`), true), tempBytes };
    }));

  describe('disk state', () =>
    stateContract(() => {
      const dir = scratch();
      return [new DiskState(dir, false), new DiskState(dir, true)];
    }));
}
