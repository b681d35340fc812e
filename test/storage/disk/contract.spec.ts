import { DiskFolders } from '../../../lib/storage/disk/disk-folders.js';
import { DiskStorage } from '../../../lib/storage/disk/disk-storage.js';
import { storageContract } from '../../contracts/storage.js';
import { cleanUp, scratch, storeAt } from '../../support/files.js';

afterEach(cleanUp);

describe('disk storage', () =>
  storageContract(() => {
    const { dir, tempBytes } = storeAt(scratch());
    return { storage: new DiskStorage(new DiskFolders(dir, `${dir}/.tmp`), true), tempBytes };
  }));
