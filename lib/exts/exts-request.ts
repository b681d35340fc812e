import { digestId, randomId } from '../common/ids.js';
import { ownerOf } from '../files/validation.js';
import type { FormRequest } from '../form/form-request.js';
import { type Reply, textReply } from '../http/replies.js';
import type { UploadKey } from '../resumable/upload-key.js';
import type { UploadRepository } from '../resumable/upload-repository.js';
import { blankRecord, type UploadRecord } from '../resumable/upload-record.js';
import { Upload } from '../resumable/upload.js';
import { type ExtsAction, isClientMade } from './action.js';

/** One EXTS request, and the upload that its key stands for. */
export class ExtsRequest {
  private constructor(
    readonly request: FormRequest,
    readonly action: ExtsAction,
    readonly upload: Upload,
    /** Where a block with this key starts. */
    readonly start: number,
    private readonly owner: string,
    private readonly repository: UploadRepository,
  ) {}

  static async open(request: FormRequest, action: ExtsAction, repository: UploadRepository) {
    const owner = await ownerOf(request);
    const opened = await openKey(repository, owner, action);
    const key = opened?.size === action.size ? opened : undefined;
    const upload = await openUpload(request, repository, key);
    return new ExtsRequest(request, action, upload, key?.offset ?? 0, owner, repository);
  }

  get record(): UploadRecord | undefined {
    const { record } = this.upload;
    // The same file sent to another URL is a new upload, which that URL's handler must see.
    const isForeign = record?.receipt && record.receipt.url !== digestId(this.request.exchange.url);
    return isForeign || record?.size !== this.action.size ? undefined : record;
  }

  /** Where the upload stands, or where a new one does. */
  async positionReply(): Promise<Reply> {
    const { id = randomId(), offset = 0 } = this.record ?? {};
    const { size } = this.action;
    const key = await this.repository.keyring.seal('exts', this.owner, { id, size, offset });
    return textReply(`key=${key};size=${offset}`);
  }
}

/** A key that the client has made is a first key that has just been issued. */
export async function openKey(
  { keyring }: UploadRepository,
  owner: string,
  { key, size = 0 }: { key: string; size?: number },
): Promise<UploadKey | undefined> {
  if (!isClientMade(key)) return keyring.open('exts', owner, key);
  return { id: await keyring.idFor(owner, key), size, offset: 0, issuedAt: Date.now() };
}

/** Preparing stores nothing, so a first key stands for an empty upload until it expires. */
export function openUpload(
  request: FormRequest,
  repository: UploadRepository,
  key: UploadKey | undefined,
) {
  const { form, exchange, services } = request;
  const isFresh = key?.offset === 0 && key.issuedAt + services.expireAfterMs >= Date.now();
  const requester = {
    cutOff: (error: unknown) => form.abort(error),
    hasLeft: () => exchange.hasClientLeft,
  };
  return Upload.open(
    repository,
    requester,
    key?.id,
    isFresh ? blankRecord(key.id, key.size) : undefined,
  );
}
