import { setTimeout as sleep } from 'node:timers/promises';
import { validateContent } from '../files/validation.js';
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
  #status = 500;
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
  }

  /** Judges the content, and puts the file among `files` unless the rules leave it out. */
  async offer(
    validated: ValidationResult,
    pairs: Pick<ReceivedFile, 'metadata' | 'exif'>,
  ): Promise<this> {
    const { context, lease } = this;
    const { file, name, isLeftOut } = validated;
    if (isLeftOut) return this;
    const validate = () =>
      validateContent(context, { name, field: file.fieldName }, this.#temp.sample(file.extension));
    const refusal = validated.refusal ?? (await dropIfRefused(context, lease, validate));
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

  async conclude({ status, reply, isUnsent }: Outcome): Promise<void> {
    await this.whenIdle();
    // With no reply and no save, nothing shows that the handler did its work. Nor is a timeout a
    // refusal of the file.
    this.#status = (isUnsent && !this.#temp.isSaved) || status === 408 ? 500 : status;
    if (this.#status >= 400 || !reply) return;
    const receipt = toReceipt(reply, this.context.exchange.url);
    const commit = () => this.lease.commit({ receipt, layout: undefined }, 'free');
    await commit().catch((error) => {
      if (isTakeover(error) && this.#temp.wasMoved) return;
      // The file is saved, so the reply goes out. The lease keeps a retry waiting meanwhile.
      this.#lateReceipt = retryReceipt(commit, error);
      throw error;
    });
  }

  async release(): Promise<void> {
    await this.#temp.close();
    if (!this.#lateReceipt) return this.#cleanUp();
    const { report } = this.context.services;
    this.#lateReceipt
      .then(() => this.#cleanUp())
      .catch((error) => report('Settling an upload failed', error));
  }

  /** The bytes stay only for a retry: after a failure of the handler's, if it left them unused. */
  async #cleanUp(): Promise<void> {
    const { lease } = this;
    const { partials } = this.context.services.storage;
    try {
      if (lease.record.receipt) await partials.remove(this.#partial);
      else if (!lease.isHeld) return;
      else if (
        this.#status < 500 ||
        this.#temp.isCommitted ||
        !(await partials.holds(this.#partial))
      )
        await lease.drop();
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
