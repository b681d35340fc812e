import { setTimeout as sleep } from 'node:timers/promises';
import { pollUntil } from '../common/retry.js';
import { UploadError } from '../common/upload-error.js';
import type { Services } from '../files/upload-context.js';
import type { StoredRecord } from '../state/record-store.js';
import { Keyring } from './keyring.js';
import { contentFor, expiryFor, leaseTimes, termsOf } from './lease-terms.js';
import { Lease, superseded } from './lease.js';
import { noteStart, subjectOf } from './lifecycle.js';
import { parseRecord, type UploadRecord } from './upload-record.js';
import { checkStep, type Mode, stateOf, type UploadState } from './upload-state.js';

const POLL_MS = 50;
/** How long a writer of this process gets to let go of its file, before it is taken over. */
const HANDOVER_MS = 1000;
const MOST_REMEMBERED = 1000;

/** An upload as last read. Without `stored`, it has not been written yet. */
export interface UploadSnapshot {
  record: UploadRecord;
  stored?: StoredRecord;
}

export const stateIn = ({ record, stored }: UploadSnapshot): UploadState =>
  stateOf(record, stored && termsOf(stored).mode);

/** The request that asks for a lease. */
export interface LeaseRequester {
  /** Called when a newer request wants the lease, or has taken it. */
  cutOff(error: unknown): void;
  hasLeft(): boolean;
  /** The request may well bring the whole file, so a new upload gets a provisional lease. */
  mayBringAll?: boolean;
}

/** The records of all resumable uploads, and their leases. Each engine has one. */
export class UploadRepository {
  readonly keyring: Keyring;
  readonly #localLeases = new Map<string, Lease>();
  /** Uploads that wait for more bytes, as this process has left them. The oldest comes first. */
  readonly #remembered = new Map<string, Required<UploadSnapshot>>();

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

  /** The upload as this process has left it at `offset`. Only `take` can show that it still is so. */
  recall(id: string, offset: number): UploadSnapshot | undefined {
    const left = this.#remembered.get(id);
    return left?.record.offset === offset && left.stored.expiresAt >= Date.now() ? left : undefined;
  }

  /** Changes a record that is new, or that nobody holds. It does nothing if another change came first. */
  async write(seen: UploadSnapshot, changes: Partial<UploadRecord>): Promise<void> {
    const { state, expireAfterMs } = this.services;
    const record = { ...seen.record, ...changes };
    const terms = termsOf(seen.stored);
    checkStep(stateIn(seen), stateOf(record, terms.mode));
    await state.swap('upload', record.id, seen.stored, contentFor(record, terms, expireAfterMs));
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
    checkStep(stateIn(seen), stateOf(record, mode));
    this.#remembered.delete(id);
    const held = termsOf(seen.stored);
    let stored = await this.#cutOffLocalWriter(seen);
    if (held.mode === 'finishing') {
      stored = await this.keepAlive(seen);
      if (!stored || !(await this.fallsSilent(id, stored, requester))) return undefined;
    }

    const { state, expireAfterMs } = this.services;
    const epoch = held.mode === 'free' ? held.epoch : held.epoch + 1;
    const next = contentFor(record, { epoch, mode }, expireAfterMs);
    const isProvisional = !stored && !!requester.mayBringAll;
    // A listener would hear a second start if a power cut took the record.
    if (isProvisional && !subjectOf(record)) next.flush = false;
    const takenAt = performance.now();
    const taken = await state.swap('upload', id, stored, next);
    if (!taken) return undefined;
    if (!stored) noteStart(this.services, record);

    const cutOff = (error: unknown) => requester.cutOff(error);
    const lease = new Lease(this.services, taken, takenAt, cutOff, isProvisional);
    this.#localLeases.set(id, lease);
    void lease.ended.then((left) => this.#noteEnded(lease, left));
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

  /** Whether the holder is dead. It watches for a heartbeat, since servers' clocks differ. */
  async fallsSilent(id: string, seen: StoredRecord, requester: LeaseRequester): Promise<boolean> {
    const hasChanged = async () => {
      if (requester.hasLeft()) throw new UploadError('REQUEST_ABORTED', 'The client has left.');
      return (await this.services.state.read('upload', id))?.revision !== seen.revision;
    };
    const isAlive = await pollUntil(hasChanged, {
      firstPauseMs: POLL_MS,
      totalMs: leaseTimes.leaseMs,
    });
    return !isAlive && !this.isHeldHere(id);
  }

  /**
   * Once a writer has let go of its file, the next can carry on in the same one. Gives the record
   * to swap: a writer that is stuck in a call of the storage has renewed it meanwhile.
   */
  async #cutOffLocalWriter({ record, stored }: UploadSnapshot): Promise<StoredRecord | undefined> {
    const local = this.#localLeases.get(record.id);
    if (local?.mode !== 'writing' || local.record.offset > record.offset) return stored;
    local.cutOff(superseded());
    await Promise.race([local.ended, sleep(HANDOVER_MS, undefined, { ref: false })]);
    const renewed = await local.latest();
    const isSame = renewed?.lease === stored?.lease && renewed?.value === stored?.value;
    return isSame ? renewed : stored;
  }

  #noteEnded(lease: Lease, left: StoredRecord | undefined): void {
    const { record } = lease;
    if (this.#localLeases.get(record.id) !== lease) return;
    this.#localLeases.delete(record.id);
    if (!left || stateOf(record, 'free') !== 'waiting' || record.offset === record.size) return;
    this.#remembered.set(record.id, { record, stored: left });
    const [oldest = ''] = this.#remembered.keys();
    if (this.#remembered.size > MOST_REMEMBERED) this.#remembered.delete(oldest);
  }
}
