import { Gate } from '../common/concurrency.js';
import { UploadError } from '../common/upload-error.js';
import type { StoredRecord } from '../storage/state-store.js';
import type { Layout, PartialUpload } from '../storage/storage.js';
import type { Services } from '../files/intake.js';
import { parseRecord, type UploadRecord } from './upload-record.js';

/** A writer is cut off by any newcomer. A finisher runs the handler, so it is waited for. */
export type Mode = 'free' | 'writing' | 'finishing';

const HEARTBEAT_MS = 1000;
/** A holder that has been silent this long is taken for dead. */
export const LEASE_MS = 5000;

export function parseLease({ lease }: StoredRecord): { epoch: number; mode: Mode } {
  const [epoch, mode] = lease.split('-');
  return { epoch: Number(epoch), mode: mode as Mode };
}

export function leaseContent(expireAfterMs: number, value: string, epoch: number, mode: Mode) {
  const lifetime = mode === 'free' ? expireAfterMs : Math.max(expireAfterMs, LEASE_MS);
  return { value, lease: `${epoch}-${mode}`, expiresAt: Date.now() + lifetime };
}

export const superseded = () =>
  new UploadError('UPLOAD_SUPERSEDED', 'A newer request has taken over this upload.');

/** The right to change one upload. Each change checks that nobody has taken it over. */
export class Lease {
  record: UploadRecord;
  mode: Mode;
  readonly ended: Promise<void>;
  readonly #epoch: number;
  readonly #gate = new Gate(1);
  readonly #heartbeat: NodeJS.Timeout;
  #stored: StoredRecord | undefined;
  #signalEnd!: () => void;

  constructor(
    private readonly services: Services,
    stored: StoredRecord,
    /** Stops the holder's request. */
    readonly cutOff: (error: unknown) => void,
  ) {
    this.#stored = stored;
    this.record = parseRecord(stored);
    ({ epoch: this.#epoch, mode: this.mode } = parseLease(stored));
    this.ended = new Promise((resolve) => (this.#signalEnd = resolve));
    const beat = () => !this.#gate.isBusy && void this.confirm().catch(cutOff);
    this.#heartbeat = setInterval(beat, HEARTBEAT_MS).unref();
  }

  get upload(): PartialUpload {
    return { ...this.record, epoch: this.#epoch };
  }

  get isHeld(): boolean {
    return !!this.#stored;
  }

  get recordPath(): string | undefined {
    return this.#stored?.path;
  }

  /** Throws unless the lease is still held. */
  confirm(): Promise<void> {
    return this.#gate.run(() => this.#swap(this.record, this.mode));
  }

  /** Records the changes, then frees the storage that they made needless. */
  async commit(changes: Partial<UploadRecord>, mode: Mode): Promise<void> {
    const previous = this.record.layout;
    await this.#gate.run(() => this.#swap({ ...this.record, ...changes }, mode));
    if (!previous || !changes.layout) return;
    const { storage, report } = this.services;
    await storage.partials
      .prune(this.upload, previous)
      .catch((error) => report('Freeing merged blocks failed', error));
  }

  /** After a takeover, frees the bytes of a block that the record will now never take. */
  async abandon(layout: Layout): Promise<void> {
    const { state, storage } = this.services;
    const current = await state.read('upload', this.record.id);
    await storage.partials.prune(
      { ...this.upload, layout: current && parseRecord(current).layout },
      layout,
    );
  }

  /** Gives the upload up for good. */
  async drop(): Promise<void> {
    const { upload } = this;
    await this.commit({ dropped: true, layout: undefined }, this.mode);
    await this.services.storage.partials.remove(upload);
    await this.release();
  }

  /** Never throws: a lease that cannot be given back is taken over by the next request. */
  async release(): Promise<void> {
    const { state, report } = this.services;
    await this.#gate
      .run(async () => {
        const stored = this.#stored;
        if (!stored) return;
        const holdsNothing = this.record.dropped || !(this.record.layout ?? this.record.receipt);
        if (holdsNothing && this.#epoch === 0) await state.remove('upload', this.record.id, stored);
        else await this.#swap(this.record, 'free');
      })
      .catch((error) => this.#stored && report('Releasing an upload failed', error));
    this.#end();
  }

  async #swap(record: UploadRecord, mode: Mode): Promise<void> {
    const { expireAfterMs } = this.services;
    const next = leaseContent(expireAfterMs, JSON.stringify(record), this.#epoch, mode);
    const stored = this.#stored && (await this.#write(this.#stored, next));
    if (!stored || mode === 'free') this.#end();
    if (!stored) throw superseded();
    if (mode !== 'free') this.#stored = stored;
    this.record = record;
    this.mode = mode;
  }

  /** A heartbeat whose answer was lost may have landed, and must not cost us the lease. */
  async #write(expected: StoredRecord, next: ReturnType<typeof leaseContent>) {
    const { state } = this.services;
    const stored = await state.swap('upload', this.record.id, expected, next);
    if (stored) return stored;
    const current = await state.read('upload', this.record.id);
    const isStillOurs = current?.lease === expected.lease && current.value === expected.value;
    return isStillOurs ? state.swap('upload', this.record.id, current, next) : undefined;
  }

  #end(): void {
    this.#stored = undefined;
    clearInterval(this.#heartbeat);
    this.#signalEnd();
  }
}
