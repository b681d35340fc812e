import { randomId } from '../../lib/common/ids.js';
import type {
  ExpiryListener,
  ListedRecord,
  RecordContent,
  RecordKind,
  RecordStore,
  StoredRecord,
} from '../../lib/state/record-store.js';

/** Records that only this process sees. */
export class MemoryState implements RecordStore {
  readonly #records = new Map<string, StoredRecord>();

  read(kind: RecordKind, id: string): Promise<StoredRecord | undefined> {
    return Promise.resolve(this.#records.get(`${kind} ${id}`));
  }

  swap(kind: RecordKind, id: string, expected: StoredRecord | undefined, next: RecordContent) {
    const key = `${kind} ${id}`;
    if (this.#records.get(key)?.revision !== expected?.revision) return Promise.resolve(undefined);
    this.#records.set(key, { ...next, revision: randomId() });
    return this.read(kind, id);
  }

  remove(kind: RecordKind, id: string, expected: StoredRecord): Promise<boolean> {
    const key = `${kind} ${id}`;
    const isExpected = this.#records.get(key)?.revision === expected.revision;
    return Promise.resolve(isExpected && this.#records.delete(key));
  }

  async *list(kind: RecordKind): AsyncGenerator<ListedRecord> {
    for (const key of this.#records.keys()) {
      if (!key.startsWith(`${kind} `)) continue;
      const id = key.slice(kind.length + 1);
      const record = await this.read(kind, id);
      if (record) yield { id, record };
    }
  }

  async sweep(kind: RecordKind, now: number, _debrisTime: number, onExpired?: ExpiryListener) {
    for await (const { id, record } of this.list(kind)) {
      if (record.expiresAt >= now) continue;
      if (await this.remove(kind, id, record)) await onExpired?.(record, id);
    }
  }
}
