import { randomId } from '../common/ids.js';
import { NEVER, type RecordStore, type StoredRecord } from '../state/record-store.js';
import type { FormTotal, StoredBalance } from './balance.js';
import { type OpenShare, OpenShares, Snapshot } from './open-shares.js';

const CHANGES_PER_SNAPSHOT = 128;

/** A balance, and the record that holds it, if there is one. */
export interface Version {
  balance: StoredBalance;
  record?: StoredRecord;
}

interface Value {
  generation: string;
  snapshot: string;
  forms: [processId: string, total: FormTotal][];
  changes: [id: string, share: OpenShare | null][];
}

/**
 * Reads and writes one owner's 'balance' record, and the 'shares' record that is its snapshot.
 * All that a form changes is in the lease, so on disk a form costs two renames and no flush.
 */
export class BalanceRecord {
  #snapshot = new Snapshot();

  constructor(
    private readonly state: RecordStore,
    private readonly id: string,
    private readonly processId: string,
  ) {}

  async read(): Promise<Version> {
    for (let missing: string | undefined; ;) {
      const record = await this.state.read('balance', this.id);
      if (!record) {
        const open = new OpenShares();
        return { balance: { generation: '', released: 0, open, formTotals: new Map() } };
      }
      const value = JSON.parse(record.value) as Value;
      // A snapshot that is missing once has just been replaced. Missing twice, it is lost.
      const snapshot =
        value.snapshot === missing ? new Snapshot() : await this.#readSnapshot(value.snapshot);
      if (snapshot) return { record, balance: decode(value, record.lease, snapshot) };
      missing = value.snapshot;
    }
  }

  /** Gives `undefined` if the record is no longer `expected`. */
  async write(expected: Version, next: StoredBalance): Promise<Version | undefined> {
    // The clean-up fences off an unused snapshot by changing the record, so that must exist.
    const isDue = expected.record && next.open.changes.size > CHANGES_PER_SNAPSHOT;
    const balance = isDue ? { ...next, open: await this.#writeSnapshot(next.open) } : next;
    const content = { ...encode(balance, this.processId), expiresAt: NEVER };
    const record = await this.state.swap('balance', this.id, expected.record, content);
    if (record) this.#snapshot = balance.open.snapshot;
    // If this fails, the clean-up removes it.
    if (isDue) await this.#removeSnapshot((record ? next : balance).open.snapshot).catch(() => {});
    return record && { record, balance };
  }

  async remove({ record }: Version): Promise<void> {
    if (record) await this.state.remove('balance', this.id, record);
  }

  async #readSnapshot(id: string): Promise<Snapshot | undefined> {
    if (id === this.#snapshot.id) return this.#snapshot;
    if (!id) return new Snapshot();
    const record = await this.state.read('shares', id);
    if (!record) return undefined;
    return (this.#snapshot = new Snapshot(id, JSON.parse(record.value) as [string, OpenShare][]));
  }

  async #writeSnapshot(open: OpenShares): Promise<OpenShares> {
    if (open.count === 0) return new OpenShares();
    const [id, shares] = [randomId(), [...open]];
    const content = { value: JSON.stringify(shares), lease: this.id, expiresAt: NEVER };
    await this.state.swap('shares', id, undefined, content);
    return new OpenShares(new Snapshot(id, shares));
  }

  async #removeSnapshot({ id }: Snapshot): Promise<void> {
    const record = id && (await this.state.read('shares', id));
    if (record) await this.state.remove('shares', id, record);
  }
}

/** The lease is `released`, and then the writer's id and form total if it has one, in base 36. */
function encode({ generation, released, open, formTotals }: StoredBalance, processId: string) {
  const own = formTotals.get(processId);
  const lease = [released, ...(own ? [processId, ...own] : [])].map((part) => part.toString(36));
  const forms = JSON.stringify([...formTotals].filter(([id]) => id !== processId));
  return {
    lease: lease.join('-'),
    value: `{"generation":"${generation}","snapshot":"${open.snapshot.id}","forms":${forms},"changes":${open.changesJson}}`,
  };
}

function decode(value: Value, lease: string, snapshot: Snapshot): StoredBalance {
  const [released = '', writer, bytes = '', expiresAt = ''] = lease.split('-');
  const formTotals = new Map(value.forms);
  if (writer) formTotals.set(writer, [parseInt(bytes, 36), parseInt(expiresAt, 36)]);
  const open = new OpenShares(snapshot, new Map(value.changes));
  return { generation: value.generation, released: parseInt(released, 36), open, formTotals };
}
