import { setTimeout as sleep } from 'node:timers/promises';
import { UploadError } from '../common/upload-error.js';
import type { StoredRecord } from '../storage/state-store.js';
import type { Services } from '../files/intake.js';
import { Lease, LEASE_MS, leaseContent, type Mode, parseLease, superseded } from './lease.js';
import type { UploadKey } from './upload-key.js';
import { blankRecord, parseRecord, type UploadRecord } from './upload-record.js';

const POLL_MS = 50;
const HANDOVER_MS = 1000;

/** An upload as last read. One that is only prepared has a record that is not stored. */
export interface Standing {
  record?: UploadRecord;
  stored?: StoredRecord;
  lease?: Lease;
}

export interface Claimant {
  cutOff(error: unknown): void;
  hasLeft(): boolean;
}

/** Finds uploads by key, and hands out their leases. */
export class UploadLedger {
  readonly #localLeases = new Map<string, Lease>();

  constructor(private readonly services: Services) {}

  async find(key: UploadKey | undefined): Promise<Standing> {
    if (!key) return {};
    const { state, expireAfterMs } = this.services;
    const stored = await state.read('upload', key.id);
    if (!stored) {
      const isFresh = key.offset === 0 && key.issuedAt + expireAfterMs >= Date.now();
      return isFresh ? { record: blankRecord(key.id, key.size) } : {};
    }
    const record = parseRecord(stored);
    return record.dropped || stored.expiresAt < Date.now() ? {} : { record, stored };
  }

  isHeldHere(id: string): boolean {
    return this.#localLeases.has(id);
  }

  /**
   * Takes the lease, and gives the upload as it then stands. There is no lease if the upload has
   * ended meanwhile, or if `seen` proves out of date: the caller then decides again.
   */
  async acquire(key: UploadKey, seen: Standing, mode: Mode, claimant: Claimant): Promise<Standing> {
    const { record, stored } = seen;
    if (!record || record.receipt) return seen;

    const local = this.#localLeases.get(key.id);
    if (local?.mode === 'writing' && local.record.offset <= record.offset) {
      // Once it has let go of its file, the next block can carry on in the same one.
      local.cutOff(superseded());
      await Promise.race([local.ended, sleep(HANDOVER_MS, undefined, { ref: false })]);
    }
    const held = stored ? parseLease(stored) : { epoch: 0, mode: 'free' };
    if (held.mode === 'finishing' && !(await this.#fallsSilent(key.id, stored, claimant))) {
      return this.find(key);
    }

    const { state, expireAfterMs } = this.services;
    const epoch = held.mode === 'free' ? held.epoch : held.epoch + 1;
    const next = leaseContent(expireAfterMs, stored?.value ?? JSON.stringify(record), epoch, mode);
    const taken = await state.swap('upload', key.id, stored, next);
    if (!taken) return this.find(key);

    const lease = new Lease(this.services, taken, (error) => claimant.cutOff(error));
    this.#localLeases.set(key.id, lease);
    void lease.ended.then(
      () => this.#localLeases.get(key.id) === lease && this.#localLeases.delete(key.id),
    );
    return { record, stored: taken, lease };
  }

  /** Counts as activity. Losing the race is fine: the winner's change counts too. */
  async touch(record: UploadRecord, stored: StoredRecord): Promise<void> {
    const { state, expireAfterMs } = this.services;
    const next = leaseContent(
      expireAfterMs,
      JSON.stringify(record),
      parseLease(stored).epoch,
      'free',
    );
    await state.swap('upload', record.id, stored, next);
  }

  /** Watches for a heartbeat instead of comparing clocks, which differ between servers. */
  async #fallsSilent(id: string, seen: StoredRecord | undefined, claimant: Claimant) {
    for (const start = performance.now(); performance.now() - start < LEASE_MS;) {
      if (claimant.hasLeft()) throw new UploadError('REQUEST_ABORTED', 'The client has left.');
      await sleep(POLL_MS);
      const current = await this.services.state.read('upload', id);
      if (current?.revision !== seen?.revision) return false;
    }
    return !this.isHeldHere(id);
  }
}
