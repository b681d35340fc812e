import { cleanFileName } from '../common/file-names.js';
import { checkSize, validateName } from '../files/validation.js';
import type { Reply } from '../http/replies.js';
import { acceptAnnouncement } from '../resumable/accept-upload.js';
import { isClientMade } from './action.js';
import { readFileless } from './block.js';
import type { ExtsRequest } from './exts-request.js';

/** Answers `type=preparing`. `soundName` is the name line, if it can be trusted. */
export async function prepare(
  exts: ExtsRequest,
  soundName: string | undefined,
  wire: 'exts' | 'direct' = 'exts',
): Promise<Reply> {
  const { request, action, upload } = exts;
  await readFileless(request, action.type);
  const name = soundName === undefined ? undefined : cleanFileName(soundName);
  const validate = () => {
    checkSize(request, { name }, action.size);
    validateName(request, { name });
  };
  if (!exts.record || upload.unstoredRecord)
    await acceptAnnouncement(request, { wire, name, size: action.size }, validate);
  else if (!exts.record.receipt) validate();
  // A client's own key never expires, so its id could start again after its record has.
  if (isClientMade(action.key)) await upload.forestall();
  if (exts.record) await upload.settle();
  return exts.positionReply();
}
