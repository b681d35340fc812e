import { randomId } from '../common/ids.js';
import { UploadError } from '../common/upload-error.js';
import { NEVER, type RecordStore } from '../state/record-store.js';
import type { FormTotal, StoredBalance } from './balance.js';
import { type OpenShare, OpenShares, Snapshot } from './open-shares.js';

const CHANGES_PER_SNAPSHOT = 128;
const MOST_READS = 100;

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

  async read(): Promise<StoredBalance> {
    let missing: string | undefined;
    for (let reads = 0; reads < MOST_READS; reads++) {
      const record = await this.state.read('balance', this.id);
      if (!record)
        return { generation: '', released: 0, open: new OpenShares(), formTotals: new Map() };
      const value = JSON.parse(record.value) as Value;
      // A snapshot that is missing once has just been replaced. Missing twice, it is lost.
      const snapshot =
        value.snapshot === missing ? new Snapshot() : await this.#readSnapshot(value.snapshot);
      if (snapshot) return { record, ...decode(value, record.lease, snapshot) };
      missing = value.snapshot;
    }
    throw new UploadError('STORAGE_UNAVAILABLE', "The state store keeps losing a quota's shares.");
  }

  /** Gives `undefined` if the record is no longer `expected`. */
  async write(expected: StoredBalance, next: StoredBalance): Promise<StoredBalance | undefined> {
    // The clean-up fences off an unused snapshot by changing the record, so that must exist.
    const isDue = expected.record && next.open.changes.size > CHANGES_PER_SNAPSHOT;
    const balance = isDue ? { ...next, open: await this.#writeSnapshot(next.open) } : next;
    const content = { ...encode(balance, this.processId), expiresAt: NEVER };
    const record = await this.state.swap('balance', this.id, expected.record, content);
    if (record) this.#snapshot = balance.open.snapshot;
    // If this fails, the clean-up removes it.
    if (isDue) await this.#removeSnapshot((record ? next : balance).open.snapshot).catch(() => {});
    return record && { ...balance, record };
  }

  async remove({ record }: StoredBalance): Promise<void> {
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
