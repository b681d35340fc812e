export const RECORD_KINDS = ['upload', 'form', 'link', 'secret', 'name'] as const;

export type RecordKind = (typeof RECORD_KINDS)[number];

export interface RecordContent {
  value: string;
  /** Who may work on the record: up to 32 letters, digits and `-`. */
  lease: string;
  /** Whole milliseconds since 1970. The store only reports expiry; callers act on it. */
  expiresAt: number;
  /** The write must outlast a power cut even if `value` is as before: a client counts on its expiry. */
  isPromised?: boolean;
}

export interface StoredRecord extends RecordContent {
  /** Different after every change, and never used again. */
  revision: string;
  /** The file that holds the value, if there is one. */
  path?: string;
}

/**
 * Where records and their leases live. Every change is a compare-and-swap, so a process that freezes
 * blocks nobody and can change nothing when it wakes. Ids are 32 hex digits.
 */
export interface StateStore {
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

  /** Removes the records that expired before `now`, and any debris older than `debrisTime`. */
  sweep(kind: RecordKind, now: number, debrisTime: number): Promise<void>;
}

export const NEVER = Number.MAX_SAFE_INTEGER;

export async function readLive(
  state: StateStore,
  kind: RecordKind,
  id: string,
): Promise<StoredRecord | undefined> {
  const record = await state.read(kind, id);
  return record && record.expiresAt >= Date.now() ? record : undefined;
}
