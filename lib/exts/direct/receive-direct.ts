import { digestId } from '../../common/ids.js';
import { parseAction } from '../action.js';
import { readFileless } from '../block.js';
import { openUpload } from '../exts-request.js';
import type { UploadContext } from '../../files/upload-context.js';
import { ownerOf } from '../../files/validation.js';
import type { FormRequest } from '../../form/form-request.js';
import { type Reply, textReply } from '../../http/replies.js';
import { UploadDelivery } from '../../resumable/upload-delivery.js';
import type { UploadRepository } from '../../resumable/upload-repository.js';
import type { Upload } from '../../resumable/upload.js';
import type { DirectStore } from '../../storage/storage.js';
import { type DirectAction, parseDirectAction } from './action.js';
import { complete, unknown } from './complete.js';
import { readEmptyBlock } from './direct-upload.js';
import { suitsParts } from './parts.js';
import { prepareDirect } from './prepare.js';
import { notFound, sign } from './sign.js';

/**
 * Takes a request that has been read up to and including its action field. Gives `undefined`, and
 * reads no further, if it is for EXTS. `isAsked` says that the client would like to go direct.
 */
export async function receiveDirect(
  request: FormRequest,
  actionText: string,
  isAsked: boolean,
  repository: UploadRepository,
): Promise<Reply | UploadDelivery | undefined> {
  const action = parseDirectAction(actionText);
  if (action) return serve(request, action, repository);
  if (!isAsked || !storeFor(request)) return undefined;
  const extsAction = parseAction(actionText);
  if (extsAction.type !== 'preparing' || !suitsParts(extsAction.size)) return undefined;
  return prepareDirect(request, extsAction, actionText, repository);
}

/** We cannot check a checksum of bytes that we never see. */
function storeFor({ rules, services }: UploadContext): DirectStore | undefined {
  return rules.direct && !rules.requireChecksum ? services.storage.direct : undefined;
}

async function serve(request: FormRequest, action: DirectAction, repository: UploadRepository) {
  const key = await repository.keyring.open('direct', await ownerOf(request), action.key);
  const upload = await openUpload(request, repository, key);
  let result: Reply | UploadDelivery | undefined;
  try {
    return (result = await (action.type === 'cancelling'
      ? cancel(request, upload)
      : advance(request, action, upload)));
  } finally {
    // A delivery takes the lease with it.
    if (!(result instanceof UploadDelivery)) await upload.release();
  }
}

/** Answers alike for every key, so that it tells nothing about one. */
async function cancel(request: FormRequest, upload: Upload): Promise<Reply> {
  await readFileless(request, 'cancelling');
  await upload.cancel();
  return textReply('cancelled');
}

async function advance(request: FormRequest, action: DirectAction, upload: Upload) {
  const { type, size = 0 } = action;
  const block = await readEmptyBlock(request, size);
  const store = storeFor(request);
  const { record } = upload;
  // The same file sent to another URL is a new upload, which that URL's handler must see.
  const isForeign = record?.receipt && record.receipt.url !== digestId(request.exchange.url);
  if (!store || record?.size !== size || isForeign)
    throw type === 'signing' ? notFound() : unknown();
  const direct = { request, block, upload, store };
  return type === 'signing' ? sign(direct, action) : complete(direct);
}
