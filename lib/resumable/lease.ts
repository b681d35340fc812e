import { deferred, Semaphore } from '../common/concurrency.js';
import { bytesLost, hasCode, hideSystemError, UploadError } from '../common/upload-error.js';
import type { Services } from '../files/upload-context.js';
import type { Ending } from '../files/upload-events.js';
import type { RecordContent, StoredRecord } from '../state/record-store.js';
import type { ByteSource, Layout, PartialUpload } from '../storage/storage.js';
import { contentFor, leaseTimes, termsOf } from './lease-terms.js';
import { noteEnd } from './lifecycle.js';
import { parseRecord, type UploadRecord } from './upload-record.js';
import { checkStep, hasEnded, type Mode, mustBeKept, stateOf } from './upload-state.js';

export const superseded = () =>
  new UploadError('UPLOAD_SUPERSEDED', 'A newer request has taken over this upload.');

/** What to record once bytes are stored, and what becomes of the lease. */
export type Advance = Partial<UploadRecord> & { offset: number; mode: Mode };

/** The right to change one upload. Each change checks that nobody has taken it over. */
export class Lease {
  record: UploadRecord;
  mode: Mode;
  readonly #ending = deferred<StoredRecord | undefined>();
  /** Gives the record as the holder has left it, if it has given the lease back. */
  readonly ended = this.#ending.promise;
  readonly #epoch: number;
  readonly #semaphore = new Semaphore(1);
  readonly #heartbeat: NodeJS.Timeout;
  #stored: StoredRecord | undefined;
  #renewedAt: number;

  constructor(
    private readonly services: Services,
    stored: StoredRecord,
    /** When `stored` was sent to the store. A process can freeze before it has the answer. */
    takenAt: number,
    /** Stops the holder's request. */
    readonly cutOff: (error: unknown) => void,
    /**
     * For an upload that may end within its first request. Until the lease ends, its changes stay in
     * memory and nothing is flushed, so the stored record vouches for no bytes.
     */
    private isProvisional = false,
  ) {
    this.#stored = stored;
    this.#renewedAt = takenAt;
    this.record = parseRecord(stored);
    ({ epoch: this.#epoch, mode: this.mode } = termsOf(stored));
    const beat = () => !this.#semaphore.isBusy && void this.confirm().catch(cutOff);
    this.#heartbeat = setInterval(beat, leaseTimes.heartbeatMs).unref();
  }

  /** The upload as storage knows it. */
  get partial(): PartialUpload {
    return { ...this.record, epoch: this.#epoch, defersFlush: this.isProvisional };
  }

  get isHeld(): boolean {
    return !!this.#stored;
  }

  get recordPath(): string | undefined {
    return this.#stored?.path;
  }

  /** Throws unless the lease is still held. */
  confirm(): Promise<void> {
    return this.commit({});
  }

  /** Whether another request has taken over. It asks the store only after missed heartbeats. */
  async isLost(): Promise<boolean> {
    const isOverdue = performance.now() - this.#renewedAt > 2 * leaseTimes.heartbeatMs;
    // An outage proves no takeover.
    if (isOverdue) await this.confirm().catch(() => undefined);
    return !this.isHeld;
  }

  /** The record as it is stored, once a write that is under way has ended. */
  latest(): Promise<StoredRecord | undefined> {
    return this.#semaphore.run(() => Promise.resolve(this.#stored));
  }

  /** Runs a save or the like. A process that froze may have been replaced, and must make no copy. */
  async whileHeld<T>(change: () => Promise<T>): Promise<T> {
    // Nobody takes over from a finisher who has only just been heard.
    const isFresh = performance.now() - this.#renewedAt < leaseTimes.heartbeatMs / 20;
    if (!isFresh || !this.isHeld || this.mode !== 'finishing') await this.confirm();
    return this.#unlessTakenOver(change());
  }

  /** Records the changes. The mode `free` also ends the lease. */
  async commit(changes: Partial<UploadRecord>, mode?: Mode): Promise<void> {
    const previous = this.record.layout;
    await this.#semaphore.run(() => this.#swap({ ...this.record, ...changes }, mode ?? this.mode));
    if (!previous || !changes.layout) return;
    // No record names these bytes any more, so nobody has to wait for them to go.
    const { storage, report } = this.services;
    storage.partials
      .prune(this.partial, previous)
      .catch((error) => report('Freeing merged blocks failed', error));
  }

  /** Stores all of the source or none of it, and only then records what `advance` gives. */
  async append(source: ByteSource, advance: () => Advance): Promise<void> {
    const { partials } = this.services.storage;
    const layout = await partials.append(this.partial, source).catch(async (error) => {
      if (hasCode(hideSystemError(error), 'STORAGE_FAILED')) await this.#checkAfterFailure();
      throw error;
    });
    const { mode, ...changes } = advance();
    try {
      // A provisional lease flushes its bytes only now.
      await this.#unlessTakenOver(this.commit({ ...changes, layout }, mode));
    } catch (error) {
      if (hasCode(error, 'UPLOAD_SUPERSEDED')) await this.#abandon(layout);
      throw error;
    }
  }

  /** Joins a complete upload into one temporary file, and gives its location. */
  async assemble(changes: Partial<UploadRecord> = {}): Promise<string> {
    if (this.mode !== 'finishing') await this.commit({}, 'finishing');
    const { partials } = this.services.storage;
    const { location, layout } = await this.#unlessTakenOver(partials.assemble(this.partial));
    const isAsBefore = JSON.stringify(layout) === JSON.stringify(this.record.layout);
    if (!isAsBefore) await this.commit({ ...changes, layout });
    return location;
  }

  /** Records the upload's end: its receipt, or that it is dropped. Its bytes are no longer named. */
  async finish(changes: Pick<UploadRecord, 'receipt' | 'dropped'>, ending: Ending, mode?: Mode) {
    const { record } = this;
    await this.commit({ ...changes, layout: undefined }, mode);
    await noteEnd(this.services, record, ending);
  }

  /** Gives the upload up for good: by default because storage has lost its bytes. */
  async drop(ending: Ending = { status: 500, error: bytesLost() }): Promise<void> {
    const { partial } = this;
    await this.finish({ dropped: true }, ending);
    await this.#removeAndRelease(partial);
  }

  /** Ends the lease, and leaves a record that has these changes and no bytes. */
  async removeBytes(changes: Partial<UploadRecord>): Promise<void> {
    const { partial } = this;
    await this.commit({ ...changes, layout: undefined });
    await this.#removeAndRelease(partial);
  }

  /** Never throws: a lease that cannot be given back is taken over by the next request. */
  async release(changes: Partial<UploadRecord> = {}): Promise<void> {
    const { state, report } = this.services;
    await this.#semaphore
      .run(async () => {
        const stored = this.#stored;
        if (!stored) return;
        const { record } = this;
        if (mustBeKept(record, this.#epoch > 0))
          await this.#swap({ ...record, ...changes }, 'free');
        else await state.remove('upload', record.id, stored);
      })
      .catch((error) => this.#stored && report('Releasing an upload failed', error));
    this.#end();
  }

  async #removeAndRelease(partial: PartialUpload): Promise<void> {
    await this.services.storage.partials.remove(partial);
    await this.release();
  }

  /** Bytes that a successor has removed meanwhile are no failure of the storage. */
  async #unlessTakenOver<T>(work: Promise<T>): Promise<T> {
    try {
      return await work;
    } catch (error) {
      if (hasCode(hideSystemError(error), 'STORAGE_FAILED')) await this.confirm();
      throw error;
    }
  }

  /**
   * Storage also fails a writer whose successor has removed its file, and one whose earlier bytes
   * are lost, which the quick check may not have seen. A retry would then fail in the same way.
   */
  async #checkAfterFailure(): Promise<void> {
    await this.confirm();
    const { partials } = this.services.storage;
    if (this.record.layout && !(await partials.holds(this.partial))) await this.drop();
  }

  /**
   * After a takeover, frees the bytes that the record will now never take. A read that does not
   * show the takeover may come from a cache, and proves nothing: the sweep then frees them.
   */
  async #abandon(layout: Layout): Promise<void> {
    const { state, storage } = this.services;
    const current = await state.read('upload', this.record.id);
    if (!current || termsOf(current).epoch <= this.#epoch) return;
    await storage.partials.prune({ ...this.partial, layout: parseRecord(current).layout }, layout);
  }

  async #swap(record: UploadRecord, mode: Mode): Promise<void> {
    const held = this.#stored;
    if (!held) throw superseded();
    checkStep(stateOf(this.record, this.mode), stateOf(record, mode));
    const { storage, expireAfterMs } = this.services;
    const next = contentFor(record, { epoch: this.#epoch, mode }, expireAfterMs);
    const staysProvisional = this.isProvisional && mode !== 'free' && !hasEnded(record);
    if (staysProvisional) Object.assign(next, { value: held.value, flush: false });
    else if (this.isProvisional && record.layout)
      await storage.partials.flush?.({ ...record, epoch: this.#epoch });

    const sentAt = performance.now();
    const stored = await this.#write(held, next);
    if (!stored || mode === 'free') this.#end(stored);
    if (!stored) throw superseded();
    if (mode !== 'free') this.#stored = stored;
    this.#renewedAt = sentAt;
    this.isProvisional = staysProvisional;
    this.record = record;
    this.mode = mode;
  }

  /** A heartbeat whose answer was lost, or a waiter's renewal, must not cost us the lease. */
  async #write(expected: StoredRecord, next: RecordContent) {
    const { state } = this.services;
    const stored = await state.swap('upload', this.record.id, expected, next);
    if (stored) return stored;
    const current = await state.read('upload', this.record.id);
    const isStillOurs = current?.lease === expected.lease && current.value === expected.value;
    return isStillOurs ? state.swap('upload', this.record.id, current, next) : undefined;
  }

  #end(left?: StoredRecord): void {
    this.#stored = undefined;
    clearInterval(this.#heartbeat);
    this.#ending.resolve(left);
  }
}
