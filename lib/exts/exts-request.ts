import { digestId, randomId } from '../common/ids.js';
import { UploadError } from '../common/upload-error.js';
import type { Services } from '../files/upload-context.js';
import { ownerOf } from '../files/validation.js';
import type { FormRequest } from '../form/form-request.js';
import { type Reply, textReply } from '../http/replies.js';
import type { Keyring } from '../resumable/keyring.js';
import { fromReceipt } from '../resumable/receipt.js';
import type { UploadKey } from '../resumable/upload-key.js';
import { blankRecord, type Receipt, type UploadRecord } from '../resumable/upload-record.js';
import type { UploadRepository } from '../resumable/upload-repository.js';
import { Upload } from '../resumable/upload.js';
import { type Action, DIRECT_PREFIX, type ExtsAction, isClientMade } from './action.js';
import type { SentFields } from './sent-fields.js';

const warned = new WeakSet<Services>();

/** One request with an action, and the upload that its key stands for. */
export class ExtsRequest<A extends Action = ExtsAction> {
  /** Set once the request has been read to its end, and has proved to be the upload's last. */
  isLast = false;

  private constructor(
    readonly request: FormRequest,
    readonly action: A,
    readonly fields: SentFields,
    readonly upload: Upload,
    /** Where a block with this key starts. */
    readonly start: number,
    private readonly keyring: Keyring,
  ) {}

  static async open<A extends Action>(
    request: FormRequest,
    action: A,
    fields: SentFields,
    repository: UploadRepository,
  ): Promise<ExtsRequest<A>> {
    const { form, exchange, services } = request;
    const opened = await openKey(repository.keyring, await ownerOf(request), action);
    const key = (action.size ?? opened?.size) === opened?.size ? opened : undefined;
    const isFresh = !!key && key.issuedAt + services.expireAfterMs >= Date.now();
    // Preparing stores nothing, so a first key stands for an empty upload until it expires.
    const blank = isFresh && key.offset === 0 ? blankRecord(key.id, key.size) : undefined;
    const requester = {
      cutOff: (error: unknown) => form.abort(error),
      hasLeft: () => exchange.hasClientLeft,
      mayBringAll: isClientMade(action.key),
    };
    const writesAt = action.type === 'attaching' ? key?.offset : undefined;
    const upload = await Upload.open(repository, requester, key?.id, blank, writesAt);

    const goesOn = ['attaching', 'signing', 'completing'].includes(action.type);
    const isForgotten = opened ? isFresh && !blank && !upload.record : action.key !== '';
    if (goesOn && isForgotten) warnOfUnsharedState(services);
    return new ExtsRequest(request, action, fields, upload, key?.offset ?? 0, repository.keyring);
  }

  /** There is none where the key is of no use to this request. */
  get record(): UploadRecord | undefined {
    const { record } = this.upload;
    if (!record || record.size !== this.action.size) return undefined;
    return record.receipt && !this.#isAnsweredBy(record.receipt) ? undefined : record;
  }

  /** Where the upload stands, or where a new one does. */
  async positionReply(wire: 'exts' | 'direct' = 'exts'): Promise<Reply> {
    const { id = randomId(), offset = 0 } = this.record ?? {};
    const { size = 0 } = this.action;
    const key = await this.keyring.seal(wire, await ownerOf(this.request), { id, size, offset });
    return textReply(`key=${wire === 'direct' ? DIRECT_PREFIX : ''}${key};size=${offset}`);
  }

  /** The handler's reply again. Throws if the upload has none for this request. */
  async replay(): Promise<Reply> {
    const receipt = this.record?.receipt;
    if (!receipt) throw this.unknown();
    await this.upload.renew();
    return fromReceipt(receipt, this.request.exchange.req.headers);
  }

  /**
   * For a last request that the receipt does not answer. Its client keeps the key and asks again
   * where it stands. That request has no metadata, so only a mark can tell it from a plain retry.
   */
  async contestReceipt(): Promise<void> {
    const { fields, upload } = this;
    const receipt = upload.record?.receipt;
    if (!receipt || fields.repeats(receipt) || fields.contradicts(receipt)) return;
    if (!isClientMade(this.action.key))
      await upload.renew({ receipt: { ...receipt, isContested: true } });
  }

  /** For a request that asks where it stands. The mark sends one client away, and no more. */
  async endContest(): Promise<void> {
    const receipt = this.upload.record?.receipt;
    if (receipt?.isContested)
      await this.upload.renew({ receipt: { ...receipt, isContested: undefined } });
  }

  unknown(): UploadError {
    // To a key of its own, our client takes UPLOAD_UNKNOWN for the answer of a 0.3 server.
    const isNotFound = this.action.type === 'signing' || isClientMade(this.action.key);
    const message = 'The upload is unknown, has expired or has lost its place. Start it again.';
    return new UploadError(isNotFound ? 'UPLOAD_NOT_FOUND' : 'UPLOAD_UNKNOWN', message);
  }

  /** The same file for another URL, or with other fields, is a new upload, which a handler must see. */
  #isAnsweredBy(receipt: Receipt): boolean {
    if (receipt.url !== digestId(this.request.exchange.url)) return false;
    if (receipt.isContested && ['preparing', 'signing'].includes(this.action.type)) return false;
    return this.isLast ? this.fields.repeats(receipt) : !this.fields.contradicts(receipt);
  }
}

async function openKey(
  keyring: Keyring,
  owner: string,
  { type, key, size = 0 }: Action,
): Promise<UploadKey | undefined> {
  const isDirect = key.startsWith(DIRECT_PREFIX);
  const otherWiresActions = isDirect ? ['preparing', 'attaching'] : ['signing', 'completing'];
  if (otherWiresActions.includes(type)) return undefined;
  if (isDirect) return keyring.open('direct', owner, key.slice(DIRECT_PREFIX.length));
  if (!isClientMade(key)) return keyring.open('exts', owner, key);
  // A key that the client has made is a first key that has just been issued.
  return { id: await keyring.idFor(owner, key), size, offset: 0, issuedAt: Date.now() };
}

function warnOfUnsharedState(services: Services): void {
  if (warned.has(services)) return;
  warned.add(services);
  services.warn(
    'A client is going on with an upload that this server does not know. That is harmless after ' +
      'a cancel or a change of login. But if several servers take uploads, check that they have ' +
      'the same `secret`, and share their state: set `state`, or give them one `tempDir`.',
  );
}
