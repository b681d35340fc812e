import type { Exchange } from '../http/exchange.js';
import type { ErrorHandling } from '../http/request-outcome.js';
import type { QuotaLedger } from '../quota/quota-ledger.js';
import type { RequestLimits } from '../rules/limits.js';
import type { RouteRules } from '../rules/route-rules.js';
import type { ReceivedFile } from '../rules/upload-rules.js';
import type { RecordStore } from '../state/record-store.js';
import type { TempSource, Storage } from '../storage/storage.js';
import type { Stores } from '../storage/stores.js';
import type { SaveRoot } from './save-target.js';
import type { UploadEvents } from './upload-events.js';

/** Stands for a staged file. */
export interface Ticket {
  text: string;
  revoke(): Promise<void>;
}

/** What the record of an upload or a ticket says of its share of a quota. */
export interface CountedRecord {
  id: string;
  size: number;
  owner?: string;
  quotaOwner?: string;
  isCounted?: true;
  passedQuota?: true;
  wire?: string;
  originalName?: string;
}

/** What we know of a file's bytes, and a ticket takes over with them. */
export interface FileNotes {
  /** A mark for each `afterUpload` hook that has passed the file. */
  passedHooks?: string[];
  /** Where the bytes count towards their owner's quota. */
  share?: {
    handOver(file: { size: number }, ticketId: string): Promise<void>;
    noteIn(record: CountedRecord): void;
  };
}

/** What every request shares. */
export interface Services extends ErrorHandling {
  /** The default store's, where all files wait. */
  storage: Storage;
  stores: Stores;
  state: RecordStore;
  ledger: QuotaLedger;
  /** Then what waits on any route counts towards its owner's bounds. */
  hasBoundedRoute: boolean;
  events: UploadEvents;
  uploadDir: string;
  expireAfterMs: number;
  /** Whether X5's own fields stay in `req.body`. */
  keepsX5Fields: boolean;
  warn: (message: string) => void;
  issueTicket: (
    context: FileContext,
    file: ReceivedFile,
    source: TempSource,
    notes: FileNotes,
  ) => Promise<Ticket>;
}

/** What rules and deliveries need of their caller: a request, or a call of `useTickets`. */
export interface DeliveryContext {
  readonly exchange: Pick<Exchange, 'appRequest' | 'url' | 'hasClientLeft'>;
  readonly rules: RouteRules;
  readonly limits: RequestLimits;
  readonly services: Services;
}

/** One request to an upload route, on any wire. */
export interface UploadContext extends DeliveryContext {
  readonly exchange: Exchange;
}

/** As much of the context as a FileItem needs, so that a unit test can make one with no request. */
export interface FileContext {
  readonly exchange: Pick<Exchange, 'appRequest'>;
  readonly rules: RouteRules;
  readonly services: SaveRoot & Pick<Services, 'translate' | 'issueTicket'>;
}
