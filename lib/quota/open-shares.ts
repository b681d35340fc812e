/** The share of an unfinished upload or a ticket, and when it was last set. */
export type OpenShare = readonly [bytes: number, setAt: number];

/** Many shares, in a record of their own that never changes. */
export class Snapshot {
  readonly shares: ReadonlyMap<string, OpenShare>;
  readonly bytes: number = 0;

  constructor(
    readonly id = '',
    shares: Iterable<[string, OpenShare]> = [],
  ) {
    this.shares = new Map(shares);
    for (const [bytes] of this.shares.values()) this.bytes += bytes;
  }
}

/**
 * One owner's open shares: a snapshot, and the changes since, in which `null` is a removal.
 * A change therefore costs the same however many shares there are. It is immutable.
 */
export class OpenShares {
  readonly bytes: number;
  readonly count: number;
  #changesJson?: string;

  constructor(
    readonly snapshot = new Snapshot(),
    readonly changes: ReadonlyMap<string, OpenShare | null> = new Map(),
  ) {
    this.bytes = snapshot.bytes;
    this.count = snapshot.shares.size;
    for (const [id, share] of changes) {
      const replaced = snapshot.shares.get(id);
      this.bytes += (share?.[0] ?? 0) - (replaced?.[0] ?? 0);
      this.count += Number(!!share) - Number(!!replaced);
    }
  }

  get changesJson(): string {
    return (this.#changesJson ??= JSON.stringify([...this.changes]));
  }

  get(id: string): OpenShare | undefined {
    const changed = this.changes.get(id);
    return changed === null ? undefined : (changed ?? this.snapshot.shares.get(id));
  }

  with(more: [id: string, share: OpenShare | null][]): OpenShares {
    if (more.length === 0) return this;
    const changes = new Map(this.changes);
    for (const [id, share] of more) {
      if (share || this.snapshot.shares.has(id)) changes.set(id, share);
      else changes.delete(id);
    }
    return new OpenShares(this.snapshot, changes);
  }

  *[Symbol.iterator](): Generator<[string, OpenShare]> {
    for (const entry of this.snapshot.shares) if (!this.changes.has(entry[0])) yield entry;
    for (const [id, share] of this.changes) if (share) yield [id, share];
  }
}
