import { ownerOf } from '../files/validation.js';
import type { FormRequest } from '../form/form-request.js';
import { type Reply, textReply } from '../http/replies.js';
import type { UploadRepository } from '../resumable/upload-repository.js';
import type { CancelAction } from './action.js';
import { readFileless } from './block.js';
import { openKey, openUpload } from './exts-request.js';

/** Answers `type=cancelling`, and alike for every key, so that it tells nothing about one. */
export async function cancel(
  request: FormRequest,
  action: CancelAction,
  repository: UploadRepository,
): Promise<Reply> {
  await readFileless(request, action.type);
  const key = await openKey(repository, await ownerOf(request), action);
  const upload = await openUpload(request, repository, key);
  try {
    await upload.cancel();
  } finally {
    await upload.release();
  }
  return textReply('cancelled');
}
