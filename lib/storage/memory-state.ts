import { randomId } from '../common/ids.js';
import type { RecordContent, RecordKind, StateStore, StoredRecord } from './state-store.js';

/** Records that only this process sees. An S3Storage that no module uses reserves its names here. */
export class MemoryState implements StateStore {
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

  sweep(kind: RecordKind, now: number): Promise<void> {
    for (const [key, { expiresAt }] of this.#records) {
      if (key.startsWith(`${kind} `) && expiresAt < now) this.#records.delete(key);
    }
    return Promise.resolve();
  }
}
