import { setTimeout as sleep } from 'node:timers/promises';
import type { Ending } from '../files/upload-events.js';
import { isTakeover } from '../http/request-outcome.js';
import { expiryFor, type Mode, termsOf } from './lease-terms.js';
import type { Lease } from './lease.js';
import type { LeaseRequester, UploadSnapshot, UploadRepository } from './upload-repository.js';
import type { UploadRecord } from './upload-record.js';

const RETRY_PAUSE_MS = 100;

/** Reads no bytes from a client, so there is nothing to cut off. */
export const NO_REQUEST: LeaseRequester = { cutOff: () => undefined, hasLeft: () => false };

/** One request's view of one upload. Whoever takes its lease must see that it is released. */
export class Upload {
  #snapshot?: UploadSnapshot;
  #lease?: Lease;

  private constructor(
    private readonly repository: UploadRepository,
    private readonly requester: LeaseRequester,
    private readonly id: string | undefined,
    private readonly blank: UploadRecord | undefined,
  ) {}

  /** With no `id` it is unknown. `blank` stands in for an absent record, and a lease stores it. */
  static async open(
    repository: UploadRepository,
    requester: LeaseRequester,
    id: string | undefined,
    blank?: UploadRecord,
  ): Promise<Upload> {
    const upload = new Upload(repository, requester, id, blank);
    await upload.#read();
    return upload;
  }

  /** Cancels an upload that no request of this process is about. Says whether that ended it. */
  static async cancel(repository: UploadRepository, id: string): Promise<boolean> {
    const upload = await Upload.open(repository, NO_REQUEST, id);
    if (!upload.record) return false;
    try {
      await upload.cancel().finally(() => upload.release());
      return upload.hasLease;
    } catch (error) {
      if (!isTakeover(error)) throw error;
      // Its client came between, or another cancel did. A random pause lets one of them finish.
      await sleep(Math.random() * RETRY_PAUSE_MS);
      return Upload.cancel(repository, id);
    }
  }

  /** As last read or written. There is none if the upload is unknown, expired or dropped. */
  get record(): UploadRecord | undefined {
    const record = this.#lease?.record ?? this.#snapshot?.record;
    return record?.dropped ? undefined : record;
  }

  /** The blank record of a new upload. What is added to it now is stored with the first lease. */
  get unstoredRecord(): UploadRecord | undefined {
    return this.#lease || this.#snapshot?.stored ? undefined : this.#snapshot?.record;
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
    return !this.#lease && termsOf(this.#snapshot?.stored).mode === 'finishing';
  }

  /**
   * One try at the lease. There is none if the upload has changed, has finished, or has lost its
   * bytes: `record` then shows how it stands. `isQuickCheck` spares a billed check of the bytes.
   */
  async tryLease(mode: Mode, { isQuickCheck = false } = {}): Promise<Lease | undefined> {
    if (!this.#snapshot || !this.record || this.record.receipt) return undefined;
    const lease = (this.#lease ??= await this.repository.take(
      this.#snapshot,
      mode,
      this.requester,
    ));
    if (!lease) return void (await this.#read());

    // Asked under the lease and acted on by a swap, so the answer is about the current layout.
    const { partials } = this.repository.services.storage;
    if (!lease.record.layout || (await partials.holds(lease.partial, { isQuickCheck })))
      return lease;
    return void (await lease.drop());
  }

  /** Cuts off a writer, and waits for a finisher. There is no lease if the upload ends first. */
  async takeLease(mode: Mode, options?: { isQuickCheck: boolean }): Promise<Lease | undefined> {
    while (this.record && !this.record.receipt) {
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
    const snapshot = this.#snapshot;
    if (!snapshot?.stored) return;
    // The client is sent on to its last request, which gets the receipt or waits for it.
    if (snapshot.record.receipt || (await this.#isSafeWithFinisher(snapshot))) await this.renew();
    // Cuts off the request that the client gave up, which could still move the position.
    else await this.takeLease('writing');
  }

  /** Counts a request that changes nothing as activity. It cuts off nobody. */
  async renew(): Promise<void> {
    const snapshot = this.#snapshot;
    if (!snapshot?.stored || this.#lease) return;
    const isHeld = termsOf(snapshot.stored).mode !== 'free';
    if (isHeld) await this.repository.keepAlive(snapshot);
    else await this.repository.write(snapshot.record, snapshot.stored);
  }

  /** Removes an upload that has not finished. */
  async drop(ending: Ending = 'cancelled'): Promise<void> {
    if (!this.#lease && !this.#snapshot?.stored) return;
    await (await this.takeLease('writing'))?.drop(ending);
  }

  /** Makes the upload unknown from now on, even if it has finished. */
  async retire(): Promise<void> {
    await this.drop();
    while (this.#snapshot?.record.receipt) await this.#markDropped(this.#snapshot);
  }

  /** Keeps an upload that has not begun from ever beginning. One that begins meanwhile goes on. */
  async forestall(): Promise<void> {
    if (this.#snapshot && !this.#snapshot.stored) await this.#markDropped(this.#snapshot);
  }

  /** As `drop`, but it does not wait for a handler that is running. */
  async cancel(): Promise<void> {
    while (this.#snapshot && this.record && !this.record.receipt) {
      const wasFinishing = this.isFinishing;
      // The first bytes may still be on their way, and must find the upload gone.
      if (!this.#snapshot.stored) await this.#markDropped(this.#snapshot);
      else await (await this.tryLease('writing'))?.drop('cancelled');
      if (wasFinishing && this.isFinishing) return;
    }
  }

  async #read(): Promise<void> {
    if (this.id) this.#snapshot = await this.repository.find(this.id, this.blank);
  }

  async #markDropped({ record, stored }: UploadSnapshot): Promise<void> {
    await this.repository.write({ ...record, receipt: undefined, dropped: true }, stored);
    await this.#read();
  }

  /** A finisher that died may have used the bytes up. */
  async #isSafeWithFinisher({ record }: UploadSnapshot): Promise<boolean> {
    if (!this.isFinishing) return false;
    const { partials } = this.repository.services.storage;
    return this.repository.isHeldHere(record.id) || partials.holds({ ...record, epoch: 0 });
  }
}
