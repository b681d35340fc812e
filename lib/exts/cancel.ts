import { ownerOf } from '../files/admission.js';
import type { FormRequest } from '../form/form-request.js';
import { type Reply, textReply } from '../http/replies.js';
import type { UploadLedger } from '../resumable/upload-ledger.js';
import type { CancelAction } from './action.js';
import { readFileless } from './block.js';
import { openUpload } from './exts-request.js';

/** Answers `type=cancelling`, and alike for every key, so that it tells nothing about one. */
export async function cancel(
  request: FormRequest,
  action: CancelAction,
  ledger: UploadLedger,
): Promise<Reply> {
  await readFileless(request, action.type);
  const key = await ledger.keyring.open('exts', await ownerOf(request), action.key);
  const upload = await openUpload(request, ledger, key);
  try {
    await upload.cancel();
  } finally {
    await upload.release();
  }
  return textReply('cancelled');
}
