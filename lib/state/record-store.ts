import type * as Public from './state-store.js';

export const RECORD_KINDS = [
  'upload',
  'form',
  'link',
  'secret',
  'name',
  'balance',
  'shares',
  'turn',
] as const;

export type RecordKind = (typeof RECORD_KINDS)[number];

export interface RecordContent extends Public.RecordContent {
  /**
   * Whether the write must outlast a power cut. By default it must if `value` changes. A flushed
   * write also makes durable what earlier ones left unflushed. After a power cut, a record that was
   * never flushed may be absent, and any other is as its last flushed write left it, or later.
   */
  flush?: boolean;
}

export interface StoredRecord extends RecordContent, Public.StateRecord {
  /** The file that holds the value, if there is one. */
  path?: string;
}

export interface ListedRecord {
  id: string;
  record: StoredRecord;
}

export type ExpiryListener = (record: StoredRecord, id: string) => Promise<void> | void;

/**
 * The public `StateStore` as the module uses it, with the clean-up and with what only the disk needs.
 * Every change is a compare-and-swap, so a process that freezes can change nothing when it wakes.
 */
export interface RecordStore {
  /** Whether servers on other machines are sure to see the same records. */
  readonly isShared?: boolean;

  read(kind: RecordKind, id: string): Promise<StoredRecord | undefined>;

  /**
   * Writes `next` if the record is still `expected` (still absent, for `undefined`), and otherwise
   * gives `undefined`. When it throws, the write may or may not have happened.
   */
  swap(
    kind: RecordKind,
    id: string,
    expected: StoredRecord | undefined,
    next: RecordContent,
  ): Promise<StoredRecord | undefined>;

  /** Removes the record if it is still `expected`, and says whether it did. */
  remove(kind: RecordKind, id: string, expected: StoredRecord): Promise<boolean>;

  /**
   * Gives every record, expired or not, in no order and in constant memory. While records come and
   * go, those may be missed, and another may be given twice.
   */
  list(kind: RecordKind): AsyncIterable<ListedRecord>;

  /**
   * Removes the records that expired before `now`, and any debris older than `debrisTime`.
   * `onExpired` is awaited for each record that this very call removed, so only one process hears of it.
   */
  sweep(
    kind: RecordKind,
    now: number,
    debrisTime: number,
    onExpired?: ExpiryListener,
  ): Promise<void>;
}

export const NEVER = Number.MAX_SAFE_INTEGER;

export async function readLive(
  state: RecordStore,
  kind: RecordKind,
  id: string,
): Promise<StoredRecord | undefined> {
  const record = await state.read(kind, id);
  return record && record.expiresAt >= Date.now() ? record : undefined;
}
