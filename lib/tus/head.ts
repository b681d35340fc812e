import type { Reply } from '../http/replies.js';
import { detailsOf, positionOf } from './tus-record.js';
import { emptyReply } from './tus-replies.js';
import type { TusRequest } from './tus-request.js';

/** Answers a HEAD. */
export async function describeUpload(tus: TusRequest): Promise<Reply> {
  await (await tus.openNamed()).settle();
  const { length } = positionOf(tus.record);
  const { metadata, concat, joinedTo } = detailsOf(tus.record);
  if (joinedTo) await renewWhole(tus, joinedTo);
  return emptyReply(200, {
    ...tus.positionHeaders(),
    'Upload-Length': length,
    'Upload-Defer-Length': length === undefined ? 1 : undefined,
    'Upload-Metadata': metadata,
    'Upload-Concat': concat,
  });
}

/** A piece's bytes, and later its receipt, are with the whole, whose URL the client may not have. */
async function renewWhole(tus: TusRequest, id: string): Promise<void> {
  // A join holds the whole while it waits for the piece.
  await tus.release();
  const whole = await tus.open(id);
  await whole.settle().finally(() => whole.release());
}
