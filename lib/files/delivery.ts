import { finishEach } from '../common/concurrency.js';
import type { Reply } from '../http/replies.js';
import type { FileItem } from './file-item.js';

/** How the handler ended. */
export interface Outcome {
  status: number;
  reply?: Reply;
  /** The client left, and the framework never sent anything. */
  isUnsent?: boolean;
}

/** Files that are ready for the handler, and what must happen after it. */
export interface Delivery {
  files: FileItem[];
  /** Where each file and each ticket came in the request, on a wire that has an order. */
  places?: ReadonlyMap<FileItem | string, number>;
  /** Nothing is left that has to wait for the reply. */
  isAllSaved?: boolean;
  /** Waits for the saves that are under way. */
  whenIdle(): Promise<void>;
  /** Runs before the reply's end is sent. Only with this is the reply recorded. */
  conclude?(outcome: Outcome): Promise<void>;
  /** Runs last, once the handler has ended too. */
  release(): Promise<void>;
}

/** Several deliveries that one handler takes together. */
export function joinDeliveries(parts: Delivery[]): Delivery {
  return {
    files: parts.flatMap((part) => part.files),
    whenIdle: () => finishEach(parts, (part) => part.whenIdle()),
    conclude: (outcome) => finishEach(parts, async (part) => part.conclude?.(outcome)),
    release: () => finishEach(parts, (part) => part.release()),
  };
}
