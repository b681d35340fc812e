import { UploadError } from '../common/upload-error.js';
import { FileItem } from '../files/file-item.js';
import { planRemoval } from '../files/removal.js';
import type { SaveOptions } from '../files/save-target.js';
import type { SavedFile } from '../files/temp-file.js';
import { Transaction } from '../files/transaction.js';
import type { Services } from '../files/upload-context.js';
import { writeFile, type WriteSource } from './write-file.js';

/** What `storage.transaction` gives its work. */
export interface StorageTransaction {
  /** As `file.save`, but it cannot overwrite. */
  save(file: FileItem, target?: string | Omit<SaveOptions, 'overwrite'>): Promise<SavedFile>;
  /** As `storage.write`, but it cannot overwrite. */
  write(key: string, source: WriteSource): Promise<SavedFile>;
  /** Once the work has returned, removes the file that has this key now. */
  remove(key: string): void;
}

export async function runTransaction<T>(
  services: Services,
  work: (tx: StorageTransaction) => T | Promise<T>,
): Promise<T> {
  const transaction = new Transaction(services.report);
  let result: T;
  try {
    result = await work(operationsOf(transaction, services));
  } catch (error) {
    await transaction.rollBack();
    throw error;
  }
  await transaction.commit();
  return result;
}

function operationsOf(transaction: Transaction, services: Services): StorageTransaction {
  const misuse = (message: string) => services.translate(new UploadError('MISCONFIGURED', message));
  const checkOpen = () => {
    if (!transaction.isOpen)
      throw misuse('This transaction has ended. Use tx only inside its work, and await each save.');
  };
  const start = (options: unknown, change: () => Promise<SavedFile>) => {
    const run = async () => {
      checkOpen();
      if ((options as SaveOptions | undefined)?.overwrite) {
        const advice = 'Save under a new name, and give the old key to tx.remove.';
        throw misuse(`A transaction cannot undo an overwrite. ${advice}`);
      }
      return change();
    };
    return transaction.isOpen ? transaction.waitFor(run()) : run();
  };

  return {
    save: (file, target) => start(target, () => FileItem.saveIn(transaction, file, target)),
    write: (key, source, options?: object) =>
      start(options, () =>
        writeFile(services, key, source, { transaction }).catch((error) => {
          throw services.translate(error);
        }),
      ),
    remove(key) {
      checkOpen();
      transaction.add({ commit: planRemoval(services, key) });
    },
  };
}
