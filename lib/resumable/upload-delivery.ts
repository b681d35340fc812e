import { setTimeout as sleep } from 'node:timers/promises';
import { QuotaShare } from '../files/quota-share.js';
import { LEFT_OUT } from '../files/upload-events.js';
import { validateContent } from '../files/validate-content.js';
import type { Delivery } from '../files/delivery.js';
import { FileItem } from '../files/file-item.js';
import type { UploadContext } from '../files/upload-context.js';
import { TempFile } from '../files/temp-file.js';
import { isTakeover, type Outcome } from '../http/request-outcome.js';
import type { ReceivedFile } from '../rules/upload-rules.js';
import type { PartialUpload } from '../storage/storage.js';
import { type Lease, superseded } from './lease.js';
import { toReceipt } from './upload-record.js';
import { dropIfRefused, type ValidationResult } from './validate-upload.js';

const RECEIPT_RETRY_MS = 500;
const RECEIPT_RETRIES = 600;

/** A complete upload on its way through the handler. It holds the lease until that has ended. */
export class UploadDelivery implements Delivery {
  readonly files: FileItem[] = [];
  readonly #partial: PartialUpload;
  readonly #temp: TempFile;
  readonly #share?: QuotaShare;
  #outcome: Outcome = { status: 500 };
  /** Why the handler does not get the file's bytes, although the request goes on. */
  #rejection?: Outcome;
  #lateReceipt?: Promise<void>;

  /** `location` is what `lease.assemble` gave. */
  constructor(
    private readonly context: UploadContext,
    private readonly lease: Lease,
    location: string,
  ) {
    const { storage } = context.services;
    this.#partial = lease.partial;
    this.#temp = new TempFile(storage, location, lease.record.size, (change) =>
      lease.record.receipt ? change() : lease.whileHeld(change),
    );
    this.#temp.passedHooks = lease.record.passedHooks;
    this.#temp.share = this.#share = QuotaShare.of(context.services.ledger, lease.record);
  }

  /** Validates the content, and puts the file among `files` unless the rules leave it out. */
  async offer(
    validated: ValidationResult,
    pairs: Pick<ReceivedFile, 'metadata' | 'exif'>,
  ): Promise<this> {
    const { context, lease } = this;
    if (validated.isLeftOut) {
      this.#rejection = LEFT_OUT;
      return this;
    }
    const validate = () => validateContent(context, validated.file, validated.name, this.#temp);
    const { file, refusal } = validated.refusal
      ? validated
      : await dropIfRefused(context, lease, validate);
    if (refusal) this.#rejection = { status: refusal.status, error: refusal };
    if (refusal && context.rules.compact) return this;
    const facts = { ...file, ...pairs, metaPath: lease.recordPath };
    this.files.push(new FileItem(context, facts, refusal ?? this.#temp));
    return this;
  }

  whenIdle(): Promise<void> {
    return this.#temp.whenIdle();
  }

  /** Whoever took the upload over can run the handler too, unless our save has moved its bytes away. */
  async confirm(): Promise<void> {
    if ((await this.lease.isLost()) && !this.#temp.wasMoved) throw superseded();
  }

  async conclude(outcome: Outcome): Promise<void> {
    const { status, reply, isUnsent } = outcome;
    await this.whenIdle();
    // With no reply and no save, nothing shows that the handler did its work. Nor is a timeout a
    // refusal of the file.
    const isWorthRetry = (isUnsent && !this.#temp.isSaved) || status === 408;
    this.#outcome = isWorthRetry ? { ...outcome, status: 500 } : outcome;
    if (this.#outcome.status >= 400 || !reply) return;
    const receipt = toReceipt(reply, this.context.exchange.url);
    const commit = () => this.lease.finish({ receipt }, this.#rejection ?? outcome, 'free');
    await commit().catch((error) => {
      if (isTakeover(error) && this.#temp.wasMoved) return;
      // The file is saved, so the reply goes out. The lease keeps a retry waiting meanwhile.
      this.#lateReceipt = retryReceipt(commit, error);
      throw error;
    });
  }

  async release(): Promise<void> {
    await this.#temp.close();
    const { transactionEnd } = this.#temp;
    if (!this.#lateReceipt && !transactionEnd) return this.#cleanUp();
    const { report } = this.context.services;
    Promise.all([this.#lateReceipt, transactionEnd])
      .then(() => this.#cleanUp())
      .catch((error) => report('Settling an upload failed', error));
  }

  /** The bytes stay only for a retry: after a failure of the handler's, if it left them unused. */
  async #cleanUp(): Promise<void> {
    const { lease } = this;
    const { partials } = this.context.services.storage;
    try {
      if (lease.record.receipt) return await partials.remove(this.#partial);
      if (!lease.isHeld) return;
      const mayRetry = this.#outcome.status >= 500 && !this.#temp.isCommitted;
      if (mayRetry && (await partials.holds(this.#partial)))
        await this.#share?.takeBack(this.#temp);
      else await lease.drop(this.#outcome);
    } finally {
      await lease.release({ passedHooks: this.#temp.passedHooks });
    }
  }
}

/** Outlasts a full disk or a restart of Redis. It tries often, since a client's retry waits for it. */
async function retryReceipt(commit: () => Promise<void>, failure: unknown): Promise<void> {
  for (let tries = RECEIPT_RETRIES; tries > 0 && !isTakeover(failure); tries--) {
    await sleep(RECEIPT_RETRY_MS, undefined, { ref: false });
    try {
      return await commit();
    } catch (error) {
      failure = error;
    }
  }
}
