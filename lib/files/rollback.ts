import { finishAll, finishEach } from '../common/concurrency.js';
import type { Report } from '../common/upload-error.js';
import type { Delivery } from './delivery.js';
import { FileItem } from './file-item.js';

/**
 * Undoes the saves of a request that fails, and revokes the tickets that it made. The delivery
 * hears of the failure afterwards, and finds its files as if they had never been saved.
 */
export function withRollback(delivery: Delivery, report: Report): Delivery {
  const temps = delivery.files.flatMap((file) => FileItem.tempOf(file) ?? []);

  async function rollBack(): Promise<void> {
    // All at once, since a handler that outlives its reply may be about to save the next file.
    await finishAll(temps.map((temp) => temp.close()));
    await finishEach(temps, (temp) =>
      temp.rollBack().catch((error) => report('Undoing a save failed', error)),
    );
  }

  return {
    files: delivery.files,
    whenIdle: () => delivery.whenIdle(),
    async conclude(outcome) {
      if (outcome.status >= 400) await rollBack();
      await delivery.conclude?.(outcome);
    },
    release: () => delivery.release(),
  };
}
