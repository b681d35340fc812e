import type { Reply } from '../http/replies.js';
import { OPEN_STATES } from '../resumable/upload-state.js';
import { emptyReply } from './tus-replies.js';
import type { TusRequest } from './tus-request.js';

/** Answers a DELETE. A file that the handler has saved is the app's, and stays. */
export async function terminate(tus: TusRequest): Promise<Reply> {
  await (await tus.openNamed()).drop('cancelled', [...OPEN_STATES, 'finished']);
  return emptyReply(204);
}
