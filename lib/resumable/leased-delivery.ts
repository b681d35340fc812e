import type { UploadError } from '../common/upload-error.js';
import type { Delivery } from '../files/delivery.js';
import { type FileFacts, FileItem } from '../files/file-item.js';
import { QuotaShare } from '../files/quota-share.js';
import { type ChangeGuard, TempFile } from '../files/temp-file.js';
import type { DeliveryContext } from '../files/upload-context.js';
import type { Outcome } from '../http/request-outcome.js';
import type { PartialUpload, Storage } from '../storage/storage.js';
import type { Lease } from './lease.js';

/** How the file is handled while the app has it. */
interface Handling {
  guard: ChangeGuard;
  storage?: Pick<Storage, 'read' | 'removeTemp'>;
  onCommit?: () => Promise<void>;
}

/** What becomes of the bytes: they were used, stay for another try, or go unused. */
export type Fate = 'used' | 'kept' | 'dropped';

/** A complete upload or a ticket on its way through the handler. It holds the lease until the end. */
export abstract class LeasedDelivery implements Delivery {
  readonly files: FileItem[] = [];
  protected readonly temp: TempFile;
  /** What a listener is told if the bytes go unused. */
  protected outcome: Outcome = { status: 500 };
  /** Work that the clean-up must wait for, though no reply should. */
  protected unfinished?: Promise<unknown>;
  readonly #partial: PartialUpload;
  readonly #share?: QuotaShare;
  #releasing?: Promise<void>;

  /** `location` is what `lease.assemble` gave. */
  protected constructor(
    protected readonly context: DeliveryContext,
    protected readonly lease: Lease,
    location: string,
    { guard, storage = context.services.storage, onCommit }: Handling,
  ) {
    const { size, passedHooks } = lease.record;
    const share = (this.#share = QuotaShare.of(context.services.ledger, lease.record));
    this.#partial = lease.partial;
    this.temp = new TempFile(storage, location, size, guard, { passedHooks, share, onCommit });
  }

  abstract conclude(outcome: Outcome): Promise<void>;
  protected abstract takenOver(): UploadError;
  protected abstract fate(): Fate | Promise<Fate>;

  whenIdle(): Promise<void> {
    return this.temp.whenIdle();
  }

  /** Whoever took the lease over can run the handler too, unless our save has moved the bytes away. */
  async confirm(): Promise<void> {
    if ((await this.lease.isLost()) && !this.temp.wasMoved) throw this.takenOver();
  }

  async release(): Promise<void> {
    await this.temp.close();
    const giveUpLease = () => (this.#releasing ??= this.#giveUpLease());
    const { transactionEnd } = this.temp;
    if (!this.unfinished && !transactionEnd) return giveUpLease();
    Promise.all([this.unfinished, transactionEnd])
      .then(giveUpLease)
      .catch((error) => this.context.services.report('Settling an upload failed', error));
  }

  /** Puts the file among `files`, unless it is refused and the rules leave such files out. */
  protected add(facts: FileFacts, refusal?: UploadError): void {
    const { context } = this;
    if (!refusal || !context.rules.compact)
      this.files.push(new FileItem(context, facts, refusal ?? this.temp));
  }

  async #giveUpLease(): Promise<void> {
    const { lease } = this;
    const { partials } = this.context.services.storage;
    try {
      const fate = await this.fate();
      if (fate === 'used') return await partials.remove(this.#partial);
      if (!lease.isHeld) return;
      if (fate === 'kept' && (await partials.holds(this.#partial)))
        await this.#share?.takeBack(this.temp);
      else await lease.drop(this.outcome);
    } finally {
      await lease.release({ passedHooks: this.temp.passedHooks });
    }
  }
}
