import { finishEach } from '../common/concurrency.js';
import type { Dependent } from '../http/request-outcome.js';
import type { FileItem } from './file-item.js';

/** Files that are ready for the handler, and what must happen after it. */
export interface Delivery extends Dependent {
  files: FileItem[];
  /** Where each file and each ticket came in the request, on a wire that has an order. */
  places?: ReadonlyMap<FileItem | string, number>;
  /** The field of each file that came, if the rules may have left some out of `files`. */
  sentFields?: string[];
  /** Waits for the saves that are under way. */
  whenIdle(): Promise<void>;
}

/** Several deliveries that one handler takes together. */
export function joinDeliveries(parts: Delivery[]): Delivery {
  return {
    files: parts.flatMap((part) => part.files),
    whenIdle: () => finishEach(parts, (part) => part.whenIdle()),
    confirm: () => finishEach(parts, async (part) => part.confirm?.()),
    conclude: (outcome) => finishEach(parts, async (part) => part.conclude?.(outcome)),
    release: () => finishEach(parts, (part) => part.release()),
  };
}
