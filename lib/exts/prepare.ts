import { cleanFileName } from '../common/file-names.js';
import { checkSize, validateName } from '../files/validation.js';
import type { Reply } from '../http/replies.js';
import { acceptAnnouncement } from '../resumable/accept-upload.js';
import { isClientMade } from './action.js';
import { readFileless } from './block.js';
import { directStoreFor } from './direct/direct-upload.js';
import { suitsParts } from './direct/parts.js';
import type { ExtsRequest } from './exts-request.js';

/** Answers `type=preparing`. `soundName` is the name line, if it can be trusted. */
export async function prepare(exts: ExtsRequest, soundName: string | undefined): Promise<Reply> {
  const { request, action, fields, upload } = exts;
  await readFileless(exts);
  const goesDirect = fields.asksForDirect && directStoreFor(request) && suitsParts(action.size);
  const wire = goesDirect ? 'direct' : 'exts';
  const name = soundName === undefined ? undefined : cleanFileName(soundName);
  const validate = () => {
    checkSize(request, { name }, action.size);
    validateName(request, { name });
  };
  if (!exts.record || upload.state === 'new')
    await acceptAnnouncement(request, { wire, name, size: action.size }, validate);
  else if (upload.state !== 'finished') validate();

  // A client's own key never expires, so its id could start again after its record has.
  if (isClientMade(action.key)) await upload.drop('cancelled', ['new']);
  if (exts.record) await upload.settle();
  await exts.endContest();
  return exts.positionReply(exts.record ? 'exts' : wire);
}
