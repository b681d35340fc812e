import { digestId, randomId } from '../common/ids.js';
import { type Reply, textReply } from '../http/replies.js';
import { ownerOf } from '../files/admission.js';
import type { FormRequest } from '../form/form-request.js';
import type { ExtsAction } from './action.js';
import type { Keyring } from '../resumable/keyring.js';
import type { Lease, Mode } from '../resumable/lease.js';
import type { UploadKey } from '../resumable/upload-key.js';
import type { Standing, UploadLedger } from '../resumable/upload-ledger.js';
import type { UploadRecord } from '../resumable/upload-record.js';

export interface ExtsServices {
  keyring: Keyring;
  ledger: UploadLedger;
}

/** One EXTS request, and the upload that its key stands for. */
export class ExtsRequest {
  private constructor(
    readonly request: FormRequest,
    readonly action: ExtsAction,
    readonly key: UploadKey | undefined,
    private standing: Standing,
    private readonly owner: string,
    private readonly exts: ExtsServices,
  ) {}

  static async open(request: FormRequest, action: ExtsAction, exts: ExtsServices) {
    const owner = await ownerOf(request);
    const opened = await exts.keyring.open(owner, action.key);
    const key = opened?.size === action.size ? opened : undefined;
    return new ExtsRequest(request, action, key, await exts.ledger.find(key), owner, exts);
  }

  get record(): UploadRecord | undefined {
    const record = this.lease?.record ?? this.standing.record;
    // The same file sent to another URL is a new upload, which that URL's handler must see.
    return record?.receipt && record.receipt.url !== this.urlDigest ? undefined : record;
  }

  get urlDigest(): string {
    return digestId(this.request.exchange.url);
  }

  get lease(): Lease | undefined {
    return this.standing.lease;
  }

  get stored() {
    return this.standing.stored;
  }

  /** One try at the lease. Whether or not it works, `record` is then up to date. */
  async acquire(mode: Mode): Promise<void> {
    if (!this.key || this.lease) return;
    const { form, exchange, services } = this.request;
    const lease = (this.standing = await this.exts.ledger.acquire(this.key, this.standing, mode, {
      cutOff: (error) => form.abort(error),
      hasLeft: () => exchange.hasClientLeft,
    })).lease;
    if (lease?.record.layout && !(await services.storage.partials.holds(lease.upload))) {
      await this.drop();
    }
  }

  /** Takes the lease of a stored upload, unless the upload ends first. */
  async insist(): Promise<void> {
    while (this.stored && !this.lease && !this.standing.record?.receipt)
      await this.acquire('writing');
  }

  async drop(): Promise<void> {
    await this.insist();
    await this.lease?.drop();
    this.standing = {};
  }

  /** Makes the key unknown from now on, even if its upload has finished. */
  async retire(): Promise<void> {
    await this.insist();
    const { record, stored } = this.standing;
    if (record?.receipt && stored)
      await this.exts.ledger.touch({ ...record, receipt: undefined, dropped: true }, stored);
    await this.drop();
  }

  /** Where the upload stands, or where a new one does. */
  async positionReply(): Promise<Reply> {
    const { id = randomId(), offset = 0 } = this.record ?? {};
    const key = await this.exts.keyring.seal(this.owner, { id, size: this.action.size, offset });
    return textReply(`key=${key};size=${offset}`);
  }
}
