import { pollUntil } from '../common/retry.js';
import type { DeliveryContext } from '../files/upload-context.js';
import { LEFT_OUT } from '../files/upload-events.js';
import { validateContent } from '../files/validate-content.js';
import { isTakeover, type Outcome } from '../http/request-outcome.js';
import type { ReceivedFile } from '../rules/upload-rules.js';
import { type Lease, superseded } from './lease.js';
import { type Fate, LeasedDelivery } from './leased-delivery.js';
import { toReceipt } from './receipt.js';
import type { RequestDigests } from './upload-record.js';
import { dropIfRefused, type ValidationResult } from './validate-upload.js';

/** Outlasts a full disk or a restart of Redis. It tries often, since a client's retry waits for it. */
const RECEIPT_RETRY = { firstPauseMs: 500, totalMs: 5 * 60_000, isBackground: true };

/** A complete upload on its way through the handler, whose reply becomes its receipt. */
export class UploadDelivery extends LeasedDelivery {
  /** Why the handler does not get the file's bytes, although the request goes on. */
  #rejection?: Outcome;

  constructor(
    context: DeliveryContext,
    lease: Lease,
    location: string,
    private readonly digests?: RequestDigests,
  ) {
    super(context, lease, location, {
      guard: (change) => (lease.record.receipt ? change() : lease.whileHeld(change)),
    });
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
    const validate = () => validateContent(context, validated.file, validated.name, this.temp);
    const { file, refusal } = validated.refusal
      ? validated
      : await dropIfRefused(context, lease, validate);
    if (refusal) this.#rejection = { status: refusal.status, error: refusal };
    this.add({ ...file, ...pairs, metaPath: lease.recordPath }, refusal);
    return this;
  }

  async conclude(outcome: Outcome): Promise<void> {
    const { status, reply, isUnsent } = outcome;
    await this.whenIdle();
    // With no reply and no save, nothing shows that the handler did its work. Nor is a timeout a
    // refusal of the file.
    const isWorthRetry = (isUnsent && !this.temp.isSaved) || status === 408;
    this.outcome = isWorthRetry ? { ...outcome, status: 500 } : outcome;
    if (this.outcome.status >= 400 || !reply) return;
    const receipt = toReceipt(reply, this.context.exchange.url, this.digests);
    const commit = () => this.lease.finish({ receipt }, this.#rejection ?? outcome, 'free');
    await commit().catch((error) => {
      if (isTakeover(error) && this.temp.wasMoved) return;
      // The file is saved, so the reply goes out. The lease keeps a retry waiting meanwhile.
      const isSettled = () => commit().then(() => true, isTakeover);
      if (!isTakeover(error)) this.unfinished = pollUntil(isSettled, RECEIPT_RETRY);
      throw error;
    });
  }

  protected takenOver() {
    return superseded();
  }

  /** The bytes stay only for a retry: after a failure of the handler's, if it left them unused. */
  protected fate(): Fate {
    if (this.lease.record.receipt) return 'used';
    return this.outcome.status >= 500 && !this.temp.isCommitted ? 'kept' : 'dropped';
  }
}
