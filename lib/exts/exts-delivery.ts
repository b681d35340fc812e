import { setTimeout as sleep } from 'node:timers/promises';
import { hasCode, type UploadError } from '../common/upload-error.js';
import { judgeContent } from '../files/admission.js';
import type { IncomingFile } from '../rules/upload-rules.js';
import type { PartialUpload } from '../storage/storage.js';
import type { Delivery, Outcome } from '../files/delivery.js';
import { FileItem } from '../files/file-item.js';
import { TempFile } from '../files/temp-file.js';
import { parsePairs } from '../common/x5-fields.js';
import type { ExtsAction } from './action.js';
import type { ExtsRequest } from './exts-request.js';
import type { Lease } from '../resumable/lease.js';
import { toReceipt, type UploadRecord } from '../resumable/upload-record.js';

const RECEIPT_RETRY_MS = 500;
const RECEIPT_RETRIES = 600;

/** What the rules made of the file, short of refusing the request. */
export interface Verdict {
  file: IncomingFile;
  name: string;
  admitted: string;
  refusal?: UploadError;
  isLeftOut?: boolean;
}

export const factsOf = ({ file: { originalName, folder }, admitted }: Verdict) => ({
  originalName,
  folder,
  admitted,
});

export interface ExtsDetails {
  key: string;
  action: ExtsAction;
  meta: UploadRecord;
}

/** A complete upload on its way through the handler. It holds the lease until that has ended. */
export class ExtsDelivery implements Delivery {
  readonly files: FileItem[] = [];
  readonly details: ExtsDetails;
  readonly #upload: PartialUpload;
  readonly #temp: TempFile;
  #status = 500;
  #lateReceipt?: Promise<void>;

  private constructor(
    private readonly exts: ExtsRequest,
    private readonly lease: Lease,
    location: string,
  ) {
    const { action, request } = exts;
    this.details = { key: action.key, action, meta: structuredClone(lease.record) };
    this.#upload = lease.upload;
    this.#temp = new TempFile(request.services.storage, location, action.size, async (change) => {
      // A process that froze here may have been replaced, and must not save a second copy.
      if (!lease.record.receipt) await lease.confirm();
      return change();
    });
  }

  static async open(exts: ExtsRequest, lease: Lease, verdict: Verdict, metadata: string) {
    const { request } = exts;
    const { rules, services, itemFields } = request;
    const { file, name } = verdict;
    if (lease.mode !== 'finishing') await lease.commit({}, 'finishing');
    const { location, layout } = await services.storage.partials.assemble(lease.upload);
    if (JSON.stringify(layout) !== JSON.stringify(lease.record.layout)) {
      await lease.commit({ layout, ...factsOf(verdict) }, 'finishing');
    }

    const delivery = new ExtsDelivery(exts, lease, location);
    if (verdict.isLeftOut) return delivery;
    const temp = delivery.#temp;
    const known = { name, field: file.fieldName };
    const refusal =
      verdict.refusal ??
      (await judgeContent(request, known, temp.sample(file.extension)).catch(async (error) => {
        if (services.statusOf(error) < 500) await lease.drop();
        throw error;
      }));
    if (refusal && rules.compact) return delivery;
    const facts = {
      ...file,
      exif: parsePairs(itemFields.exif, rules.separator),
      metadata: parsePairs(metadata, rules.separator),
      metaPath: lease.recordPath,
    };
    delivery.files.push(new FileItem(request, facts, refusal ?? temp));
    return delivery;
  }

  whenIdle(): Promise<void> {
    return this.#temp.whenIdle();
  }

  async conclude({ status, reply, isUnsent }: Outcome): Promise<void> {
    await this.whenIdle();
    // With no reply and no save, nothing shows that the handler did its work. Nor is a timeout a
    // verdict on the file.
    this.#status = (isUnsent && !this.#temp.isSaved) || status === 408 ? 500 : status;
    if (this.#status >= 400 || !reply) return;
    const receipt = toReceipt(reply, this.exts.urlDigest);
    const commit = () => this.lease.commit({ receipt, layout: undefined }, 'free');
    await commit().catch((error) => {
      // The file is saved, so the reply goes out. The lease keeps a retry waiting meanwhile.
      this.#lateReceipt = keepTrying(commit, error);
      throw error;
    });
  }

  async release(): Promise<void> {
    await this.#temp.close();
    if (!this.#lateReceipt) return this.#cleanUp();
    const { report } = this.exts.request.services;
    this.#lateReceipt
      .then(() => this.#cleanUp())
      .catch((error) => report('Settling an upload failed', error));
  }

  async #cleanUp(): Promise<void> {
    const { lease } = this;
    const { partials } = this.exts.request.services.storage;
    try {
      if (lease.record.receipt) await partials.remove(this.#upload);
      else if (!lease.isHeld) return;
      else if (this.#status < 500 || !(await partials.holds(this.#upload))) await lease.drop();
    } finally {
      await lease.release();
    }
  }
}

/** Outlasts a full disk or a restart of Redis. */
async function keepTrying(commit: () => Promise<void>, failure: unknown): Promise<void> {
  for (let tries = RECEIPT_RETRIES; tries > 0 && !hasCode(failure, 'UPLOAD_SUPERSEDED'); tries--) {
    await sleep(RECEIPT_RETRY_MS, undefined, { ref: false });
    try {
      return await commit();
    } catch (error) {
      failure = error;
    }
  }
}
