import { UploadError } from '../common/upload-error.js';
import type { Reply } from '../http/replies.js';
import { replay } from './finish.js';
import type { TusRequest } from './tus-request.js';

/** Answers a GET, which tus leaves free: a page that lost the handler's reply gets it here. */
export async function repeatReply(tus: TusRequest): Promise<Reply> {
  await tus.openNamed();
  const { receipt } = tus.record;
  if (receipt) return replay(tus, receipt);
  throw new UploadError(
    'UPLOAD_UNFINISHED',
    'The upload has not finished, so it has no reply yet.',
  );
}
