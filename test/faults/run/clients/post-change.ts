import type { Job } from '../job.js';
import { faultsFor, send } from '../network.js';
import { HANDLER_REFUSES } from '../terms.js';

/** Asks for a post's files to be deleted or moved, until the handler has agreed or refused. */
export async function changePost(job: Job, act: 'delete' | 'move') {
  job.fileCount = 0;
  const headers = { 'content-type': 'application/json', 'x-act': act };
  const body = Buffer.from(JSON.stringify({ post: job.post }));
  for (;;) {
    const reply = await send(job, { label: act, headers, body, faults: faultsFor({ body }) });
    if (reply.status === 200) job.outcome = 'saved';
    if (reply.status === 200 || reply.status === HANDLER_REFUSES) return;
  }
}
