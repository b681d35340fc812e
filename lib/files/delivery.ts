import { finishEach } from '../common/concurrency.js';
import { isTakeover, type OutcomeHooks } from '../http/request-outcome.js';
import type { FileItem } from './file-item.js';

/** Files that are ready for the handler, and what must happen after it. */
export interface Delivery extends OutcomeHooks {
  files: FileItem[];
  /** Where each file and each ticket came in the request, on a wire that has an order. */
  places?: ReadonlyMap<FileItem | string, number>;
  /** The field of each file that came, if the rules may have left some out of `files`. */
  sentFields?: string[];
  /** Waits for the saves that are under way. */
  whenIdle(): Promise<void>;
}

/** What a wire has received, and the tickets that came with it, for one handler. */
export function joinDeliveries(received: Delivery, tickets: Delivery[]): Delivery {
  const parts = [received, ...tickets];
  const confirm = () => finishEach(parts, async (part) => part.confirm?.());
  return {
    files: parts.flatMap((part) => part.files),
    whenIdle: () => finishEach(parts, (part) => part.whenIdle()),
    confirm,
    // The receipt comes last: it tells every retry that all has gone well.
    async conclude(outcome) {
      try {
        if (outcome.status < 400) await confirm();
        await finishEach(tickets, async (ticket) => ticket.conclude?.(outcome));
      } catch (error) {
        await received.conclude?.(isTakeover(error) ? { status: 500, error } : outcome);
        throw error;
      }
      await received.conclude?.(outcome);
    },
    release: () => finishEach(parts, (part) => part.release()),
  };
}
