import type { FormRequest } from '../form/form-request.js';
import type { Reply } from '../http/replies.js';
import type { UploadLedger } from '../resumable/upload-ledger.js';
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
  ledger: UploadLedger,
): Promise<Reply | ExtsDelivery> {
  const action = parseAction(actionText);
  if (action.type === 'cancelling') return cancel(request, action, ledger);

  const exts = await ExtsRequest.open(request, action, ledger);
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
