import type { FormRequest } from '../form/form-request.js';
import type { Reply } from '../http/replies.js';
import type { UploadRepository } from '../resumable/upload-repository.js';
import { parseAction, soundName } from './action.js';
import { attach } from './attach.js';
import { cancel } from './cancel.js';
import { ExtsDelivery } from './exts-delivery.js';
import { ExtsRequest } from './exts-request.js';
import { prepare } from './prepare.js';

/** Takes a request that has been read up to and including its action field. */
export async function receiveExts(
  request: FormRequest,
  actionText: string,
  repository: UploadRepository,
): Promise<Reply | ExtsDelivery> {
  const action = parseAction(actionText);
  if (action.type === 'cancelling') return cancel(request, action, repository);

  const exts = await ExtsRequest.open(request, action, repository);
  let result: Reply | ExtsDelivery | undefined;
  try {
    result = await (action.type === 'preparing'
      ? prepare(exts, soundName(actionText, action))
      : attach(exts));
    return result;
  } finally {
    // A delivery takes the lease with it.
    if (!(result instanceof ExtsDelivery)) await exts.upload.release();
  }
}
