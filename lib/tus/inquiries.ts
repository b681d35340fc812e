import { UploadError } from '../common/upload-error.js';
import { sizeLimit } from '../files/validation.js';
import type { Reply } from '../http/replies.js';
import { replay } from './finish.js';
import { CHECKSUM_ALGORITHMS } from './tus-headers.js';
import { detailsOf, positionOf } from './tus-record.js';
import { emptyReply, TUS_VERSION } from './tus-replies.js';
import type { TusRequest } from './tus-request.js';

const EXTENSIONS = [
  'creation',
  'creation-with-upload',
  'creation-defer-length',
  'expiration',
  'checksum',
  'termination',
  'concatenation',
];

/** Answers an OPTIONS. */
export function describeServer({ context }: TusRequest): Reply {
  const limit = sizeLimit(context, {});
  return emptyReply(204, {
    'Tus-Version': TUS_VERSION,
    'Tus-Extension': EXTENSIONS.join(),
    'Tus-Max-Size': Number.isFinite(limit) ? limit : undefined,
    'Tus-Checksum-Algorithm': CHECKSUM_ALGORITHMS.join(),
  });
}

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
