import { setTimeout as sleep } from 'node:timers/promises';
import { UploadError } from '../common/upload-error.js';
import type { Services } from '../files/upload-context.js';
import type { StoredRecord } from '../state/record-store.js';
import { Keyring } from './keyring.js';
import { contentFor, expiryFor, leaseTimes, type Mode, termsOf } from './lease-terms.js';
import { Lease, superseded } from './lease.js';
import { noteStart } from './lifecycle.js';
import { parseRecord, type UploadRecord } from './upload-record.js';

const POLL_MS = 50;
const HANDOVER_MS = 1000;

/** An upload as last read. Without `stored`, it has not been written yet. */
export interface UploadSnapshot {
  record: UploadRecord;
  stored?: StoredRecord;
}

/** The request that asks for a lease. */
export interface LeaseRequester {
  /** Called when a newer request wants the lease, or has taken it. */
  cutOff(error: unknown): void;
  hasLeft(): boolean;
}

/** The records of all resumable uploads, and their leases. Each engine has one. */
export class UploadRepository {
  readonly keyring: Keyring;
  readonly #localLeases = new Map<string, Lease>();

  constructor(
    readonly services: Services,
    secret: string | undefined,
  ) {
    this.keyring = new Keyring(services.state, secret);
  }

  /** Gives `undefined` for an upload that is dropped or expired, or absent with no `blank`. */
  async find(id: string, blank?: UploadRecord): Promise<UploadSnapshot | undefined> {
    const stored = await this.services.state.read('upload', id);
    if (!stored) return blank && { record: blank };
    const record = parseRecord(stored);
    return record.dropped || stored.expiresAt < Date.now() ? undefined : { record, stored };
  }

  /** Writes a record that is new, or that nobody holds. False if another change came first. */
  async write(record: UploadRecord, stored?: StoredRecord): Promise<boolean> {
    const { state, expireAfterMs } = this.services;
    const next = contentFor(record, termsOf(stored), expireAfterMs);
    return !!(await state.swap('upload', record.id, stored, next));
  }

  /** Whether the upload still holds a share of a quota. */
  async isCounted(id: string): Promise<boolean> {
    const record = (await this.find(id))?.record;
    return !!record?.isCounted && !record.receipt;
  }

  isHeldHere(id: string): boolean {
    return this.#localLeases.has(id);
  }

  /** Gives `undefined` if `seen` proves out of date, as it does by a finisher's heartbeat. */
  async take(
    seen: UploadSnapshot,
    mode: Mode,
    requester: LeaseRequester,
  ): Promise<Lease | undefined> {
    const { record } = seen;
    const { id } = record;
    let { stored } = seen;
    const held = termsOf(stored);
    await this.#cutOffLocalWriter(record);
    if (held.mode === 'finishing') {
      stored = await this.keepAlive(seen);
      if (!stored || !(await this.#fallsSilent(id, stored, requester))) return undefined;
    }

    const { state, expireAfterMs } = this.services;
    const epoch = held.mode === 'free' ? held.epoch : held.epoch + 1;
    const next = contentFor(record, { epoch, mode }, expireAfterMs);
    const taken = await state.swap('upload', id, stored, next);
    if (!taken) return undefined;
    if (!stored) noteStart(this.services, record);

    const lease = new Lease(this.services, taken, (error) => requester.cutOff(error));
    this.#localLeases.set(id, lease);
    void lease.ended.then(
      () => this.#localLeases.get(id) === lease && this.#localLeases.delete(id),
    );
    return lease;
  }

  /**
   * Puts off the expiry of an upload that we leave to its holder, who may be dead. To others who
   * wait this looks like a heartbeat, so it is done at most once a lease. Gives the record as it
   * is then stored, unless it has changed.
   */
  async keepAlive({ record, stored }: UploadSnapshot): Promise<StoredRecord | undefined> {
    const { state, expireAfterMs } = this.services;
    const expiresAt = expiryFor(termsOf(stored).mode, expireAfterMs);
    if (!stored || expiresAt - stored.expiresAt <= leaseTimes.leaseMs) return stored;
    const { value, lease } = stored;
    return state.swap('upload', record.id, stored, { value, lease, expiresAt, flush: true });
  }

  /** Once it has let go of its file, the next writer can carry on in the same one. */
  async #cutOffLocalWriter(seen: UploadRecord): Promise<void> {
    const local = this.#localLeases.get(seen.id);
    if (local?.mode !== 'writing' || local.record.offset > seen.offset) return;
    local.cutOff(superseded());
    await Promise.race([local.ended, sleep(HANDOVER_MS, undefined, { ref: false })]);
  }

  /** Watches for a heartbeat instead of comparing clocks, which differ between servers. */
  async #fallsSilent(id: string, seen: StoredRecord, requester: LeaseRequester) {
    for (const start = performance.now(); performance.now() - start < leaseTimes.leaseMs;) {
      if (requester.hasLeft()) throw new UploadError('REQUEST_ABORTED', 'The client has left.');
      await sleep(POLL_MS);
      const current = await this.services.state.read('upload', id);
      if (current?.revision !== seen.revision) return false;
    }
    return !this.isHeldHere(id);
  }
}
