import { setTimeout as sleep } from 'node:timers/promises';
import { retry } from '../common/retry.js';
import { UploadError } from '../common/upload-error.js';
import type { Ending } from '../files/upload-events.js';
import { isTakeover } from '../http/request-outcome.js';
import { expiryFor } from './lease-terms.js';
import type { Lease } from './lease.js';
import type { UploadRecord } from './upload-record.js';
import {
  type LeaseRequester,
  stateIn,
  type UploadRepository,
  type UploadSnapshot,
} from './upload-repository.js';
import { type Mode, OPEN_STATES, stateOf, type UploadState } from './upload-state.js';

const CANCEL_RETRY = { longestPauseMs: 500, totalMs: 30_000 };
/** A network file system may show an old record for a moment, so each of these tries waits longer. */
const FRUITLESS_TRIES = { most: 12, pauseMs: 25 };

/** Reads no bytes from a client, so there is nothing to cut off. */
export const NO_REQUEST: LeaseRequester = { cutOff: () => undefined, hasLeft: () => false };

/** One request's view of one upload. Whoever takes its lease must see that it is released. */
export class Upload {
  #snapshot?: UploadSnapshot;
  #lease?: Lease;
  #fruitlessTries = 0;

  private constructor(
    private readonly repository: UploadRepository,
    private readonly requester: LeaseRequester,
    private readonly id: string | undefined,
    private readonly blank: UploadRecord | undefined,
  ) {}

  /**
   * With no `id` it is unknown. `blank` stands in for an absent record, and a lease stores it.
   * A request that `writesAt` the place where this process left the upload gets the lease with no read.
   */
  static async open(
    repository: UploadRepository,
    requester: LeaseRequester,
    id: string | undefined,
    blank?: UploadRecord,
    writesAt?: number,
  ): Promise<Upload> {
    const upload = new Upload(repository, requester, id, blank);
    if (!id) return upload;
    const recalled = writesAt ? repository.recall(id, writesAt) : undefined;
    upload.#lease = recalled && (await repository.take(recalled, 'writing', requester));
    upload.#snapshot = upload.#lease ? recalled : await repository.find(id, blank);
    return upload;
  }

  /** Cancels an upload that no request of this process is about. Says whether that ended it. */
  static cancel(repository: UploadRepository, id: string): Promise<boolean> {
    const cancel = async () => {
      const upload = await Upload.open(repository, NO_REQUEST, id);
      await upload.cancel().finally(() => upload.release());
      return upload.hasLease;
    };
    // Its client may come between, or another cancel. A random pause lets one of them finish.
    return retry(cancel, isTakeover, { ...CANCEL_RETRY, firstPauseMs: 1 + Math.random() * 100 });
  }

  get state(): UploadState {
    if (this.#lease) return stateOf(this.#lease.record, this.#lease.mode);
    return this.#snapshot ? stateIn(this.#snapshot) : 'dropped';
  }

  /** As last read or written. There is none if the upload is unknown, expired or dropped. */
  get record(): UploadRecord | undefined {
    return this.state === 'dropped' ? undefined : (this.#lease ?? this.#snapshot)?.record;
  }

  /** The blank record of a new upload. What is added to it now is stored with the first lease. */
  get unstoredRecord(): UploadRecord | undefined {
    return this.state === 'new' ? this.record : undefined;
  }

  /** Whether this request has taken the lease. */
  get hasLease(): boolean {
    return !!this.#lease;
  }

  /** When it expires if nothing more happens. */
  get expiresAt(): number {
    const stored = this.#lease ? undefined : this.#snapshot?.stored;
    return stored?.expiresAt ?? expiryFor('free', this.repository.services.expireAfterMs);
  }

  /** Whether another request is, or died while, handing it to the handler. */
  get isFinishing(): boolean {
    return !this.#lease && this.state === 'finishing';
  }

  /** As `isFinishing`, if that request is alive. It may take a lease's time to tell. */
  async hasLiveFinisher(): Promise<boolean> {
    const { record, stored } = this.#snapshot ?? {};
    if (!record || !stored || !this.isFinishing) return false;
    if (this.repository.isHeldHere(record.id)) return true;
    if (await this.repository.fallsSilent(record.id, stored, this.requester)) return false;
    await this.#reread();
    return this.isFinishing;
  }

  /**
   * One try at the lease. There is none if the upload has changed, has finished, or has lost its
   * bytes: `state` then shows how it stands. `isQuickCheck` spares a billed check of the bytes.
   */
  async tryLease(mode: Mode, { isQuickCheck = false } = {}): Promise<Lease | undefined> {
    if (!this.#snapshot || this.#hasEnded) return undefined;
    this.#lease ??= await this.repository.take(this.#snapshot, mode, this.requester);
    const lease = this.#lease;
    if (!lease) return void (await this.#reread());

    // Asked under the lease and acted on by a swap, so the answer is about the current layout.
    const { partials } = this.repository.services.storage;
    if (!lease.record.layout || (await partials.holds(lease.partial, { isQuickCheck })))
      return lease;
    return void (await lease.drop());
  }

  /** Cuts off a writer, and waits for a finisher. There is no lease if the upload ends first. */
  async takeLease(mode: Mode, options?: { isQuickCheck: boolean }): Promise<Lease | undefined> {
    while (!this.#hasEnded) {
      const lease = await this.tryLease(mode, options);
      if (lease) return lease;
    }
    return undefined;
  }

  async release(): Promise<void> {
    await this.#lease?.release();
  }

  /** For a client that asks where it stands: makes `record` true, and counts as activity. */
  async settle(): Promise<void> {
    if (this.state === 'new') return;
    // The client is sent on to its last request, which gets the receipt or waits for it.
    if (this.state === 'finished' || (await this.#isSafeWithFinisher())) await this.renew();
    // Cuts off the request that the client gave up, which could still move the position.
    else await this.takeLease('writing');
  }

  /** Counts a request that stores no bytes as activity. It cuts off nobody, and so may lose `changes`. */
  async renew(changes: Partial<UploadRecord> = {}): Promise<void> {
    const snapshot = this.#snapshot;
    if (!snapshot?.stored || this.#lease) return;
    const isHeld = this.state === 'writing' || this.state === 'finishing';
    await (isHeld ? this.repository.keepAlive(snapshot) : this.repository.write(snapshot, changes));
  }

  /** Removes the upload if it is in one of these states. It waits for a handler that is running. */
  async drop(ending: Ending = 'cancelled', states = OPEN_STATES): Promise<void> {
    while (states.includes(this.state)) await this.#tryDrop(ending);
  }

  /** Removes an upload that no handler has or has had. First bytes still on their way find it gone. */
  async cancel(): Promise<void> {
    while (!this.#hasEnded) {
      const wasFinishing = this.isFinishing;
      await this.#tryDrop('cancelled');
      if (wasFinishing && this.isFinishing) return;
    }
  }

  get #hasEnded(): boolean {
    return this.state === 'finished' || this.state === 'dropped';
  }

  async #tryDrop(ending: Ending): Promise<void> {
    const snapshot = this.#snapshot;
    if (!snapshot || OPEN_STATES.includes(this.state))
      return (await this.tryLease('writing'))?.drop(ending);
    // A new or a finished upload has no bytes, and nothing to tell a listener.
    await this.repository.write(snapshot, { receipt: undefined, dropped: true });
    await this.#reread();
  }

  /** Follows each try at a change, and so bounds the loops that repeat one. */
  async #reread(): Promise<void> {
    const before = this.#snapshot;
    const now = (this.#snapshot = await this.repository.find(this.id ?? '', this.blank));
    const isUnchanged = now && now.stored?.revision === before?.stored?.revision;
    this.#fruitlessTries = isUnchanged ? this.#fruitlessTries + 1 : 0;
    if (this.#fruitlessTries > FRUITLESS_TRIES.most) {
      const message = "The state store refuses to change the upload's record, yet shows no other.";
      throw new UploadError('STORAGE_FAILED', message);
    }
    if (isUnchanged) await sleep(this.#fruitlessTries * FRUITLESS_TRIES.pauseMs);
  }

  /** A finisher that died may have used the bytes up. */
  async #isSafeWithFinisher(): Promise<boolean> {
    const { record } = this;
    if (!record || !this.isFinishing) return false;
    const { partials } = this.repository.services.storage;
    return this.repository.isHeldHere(record.id) || partials.holds({ ...record, epoch: 0 });
  }
}
