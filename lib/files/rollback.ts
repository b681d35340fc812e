import type { Report } from '../common/upload-error.js';
import { isTakeover } from '../http/request-outcome.js';
import type { Delivery } from './delivery.js';
import { FileItem } from './file-item.js';
import { Transaction } from './transaction.js';

/**
 * Makes a whole request one transaction: if it fails, its saves are undone and the tickets that it
 * made are revoked. The delivery hears of the failure afterwards, and finds its files unsaved.
 */
export function withRollback(delivery: Delivery, report: Report): Delivery {
  function rollBack(): Promise<void> {
    const transaction = new Transaction(report);
    for (const temp of delivery.files.flatMap((file) => FileItem.tempOf(file) ?? [])) {
      // All at once, since a handler that outlives its reply may be about to save the next file.
      void transaction.waitFor(temp.close());
      transaction.add({ undo: () => temp.rollBack() });
    }
    return transaction.rollBack();
  }

  return {
    files: delivery.files,
    whenIdle: () => delivery.whenIdle(),
    confirm: async () => delivery.confirm?.(),
    async conclude(outcome) {
      if (outcome.status >= 400) await rollBack();
      await delivery.conclude?.(outcome).catch(async (error) => {
        if (isTakeover(error)) await rollBack();
        throw error;
      });
    },
    release: () => delivery.release(),
  };
}
