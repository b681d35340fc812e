import { randomId } from '../../common/ids.js';
import { type ExtsAction, soundName } from '../action.js';
import { ExtsRequest } from '../exts-request.js';
import { prepare } from '../prepare.js';
import { ownerOf } from '../../files/validation.js';
import type { FormRequest } from '../../form/form-request.js';
import { type Reply, textReply } from '../../http/replies.js';
import type { UploadRepository } from '../../resumable/upload-repository.js';
import { KEY_PREFIX } from './action.js';

/** Answers `type=preparing` as EXTS does, but gives a new upload a direct key. It stores nothing. */
export async function prepareDirect(
  request: FormRequest,
  action: ExtsAction,
  actionText: string,
  repository: UploadRepository,
): Promise<Reply> {
  const exts = await ExtsRequest.open(request, action, repository);
  const position = await prepare(exts, soundName(actionText, action), 'direct').finally(() =>
    exts.upload.release(),
  );
  if (exts.record) return position;
  const fresh = { id: randomId(), size: action.size, offset: 0 };
  const key = await repository.keyring.seal('direct', await ownerOf(request), fresh);
  return textReply(`key=${KEY_PREFIX}${key};size=0`);
}
