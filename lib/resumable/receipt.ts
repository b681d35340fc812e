import type { IncomingHttpHeaders } from 'node:http';
import { digestId } from '../common/ids.js';
import type { Reply } from '../http/replies.js';
import { decodeUnlessAccepted } from '../http/reply-recorder.js';
import type { Receipt, RequestDigests } from './upload-record.js';

export const toReceipt = (reply: Reply, url: string, digests?: RequestDigests): Receipt => ({
  ...reply,
  ...digests,
  url: digestId(url),
  body: reply.body.toString('base64'),
});

/** The kept reply, for a request with these headers. */
export function fromReceipt({ status, headers, body }: Receipt, asked: IncomingHttpHeaders): Reply {
  return decodeUnlessAccepted({ status, headers, body: Buffer.from(body, 'base64') }, asked);
}
