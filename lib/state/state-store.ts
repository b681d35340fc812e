export interface RecordContent {
  /** Any text but the empty one, up to several MiB. */
  value: string;
  /** Who may work on the record: up to 48 letters, digits and `-`. It can be empty. */
  lease: string;
  /** Whole milliseconds since 1970, up to 2^53 - 1. A store removes nothing by itself. */
  expiresAt: number;
}

export interface StateRecord extends RecordContent {
  /** Made by the store: different after every write, and never used again, as a UUID is. */
  revision: string;
}

/**
 * Where the records of uploads, tickets, links and quotas live. `checkStateStore` tests one.
 *
 * A record is named by its `kind`, which is up to 16 lower-case letters and digits, and its `id`,
 * which is 32 hex digits. A write must be durable, and seen by every server, before it returns.
 * Each call must end within seconds. A write that throws may or may not have happened.
 */
export interface StateStore {
  /** Gives the record, expired or not. */
  read(kind: string, id: string): Promise<StateRecord | undefined>;

  /**
   * In one atomic step, writes `next` if the record still has the revision of `expected`, or is
   * still absent for `undefined`. Gives the new record, or `undefined` if it wrote nothing.
   */
  swap(
    kind: string,
    id: string,
    expected: StateRecord | undefined,
    next: RecordContent,
  ): Promise<StateRecord | undefined>;

  /** In one atomic step, removes the record if it is still `expected`. Says whether it did. */
  remove(kind: string, id: string, expected: StateRecord): Promise<boolean>;

  /**
   * Gives the records of a kind, in any order and in constant memory, while the caller may be
   * removing them. One that changes meanwhile may be missed, and any may be given twice.
   * With `expiredBefore`, it may leave out those that expire at that time or later.
   */
  list(kind: string, expiredBefore?: number): AsyncIterable<{ id: string; record: StateRecord }>;
}
