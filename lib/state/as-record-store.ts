import { finishEach } from '../common/concurrency.js';
import { UploadError } from '../common/upload-error.js';
import { unavailable } from './failures.js';
import type { ListedRecord, RecordStore } from './record-store.js';
import type { StateStore } from './state-store.js';

const SWEEP_BATCH = 64;

/** Adds the clean-up to a store that has only the public methods, and makes its errors outages. */
export function asRecordStore(store: StateStore & Partial<Pick<RecordStore, 'isShared'>>) {
  if ('sweep' in store) return store as RecordStore;

  async function* list(kind: string, expiredBefore?: number) {
    try {
      yield* store.list(kind, expiredBefore);
    } catch (error) {
      throw asOutage(error);
    }
  }

  const records: RecordStore = {
    isShared: store.isShared,
    read: (kind, id) => call(() => store.read(kind, id)),
    swap: (kind, id, expected, { value, lease, expiresAt }) =>
      call(() => store.swap(kind, id, expected, { value, lease, expiresAt })),
    remove: (kind, id, expected) => call(() => store.remove(kind, id, expected)),
    list,
    async sweep(kind, now, _debrisTime, onExpired) {
      const expire = async ({ id, record }: ListedRecord) => {
        if (await records.remove(kind, id, record)) await onExpired?.(record, id);
      };
      const batch: ListedRecord[] = [];
      for await (const listed of list(kind, now)) {
        if (listed.record.expiresAt < now) batch.push(listed);
        if (batch.length === SWEEP_BATCH) await finishEach(batch.splice(0), expire);
      }
      await finishEach(batch, expire);
    },
  };
  return records;
}

const asOutage = (error: unknown) => (error instanceof UploadError ? error : unavailable(error));

async function call<T>(method: () => Promise<T>): Promise<T> {
  try {
    return await method();
  } catch (error) {
    throw asOutage(error);
  }
}
