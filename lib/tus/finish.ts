import type { Reply } from '../http/replies.js';
import { fromReceipt } from '../resumable/receipt.js';
import type { Receipt } from '../resumable/upload-record.js';
import type { Upload } from '../resumable/upload.js';
import type { TusValidation } from './validate-tus-upload.js';
import { isStrictPatch, shapeReply, TusDelivery } from './tus-delivery.js';
import { emptyReply } from './tus-replies.js';
import { notFound, type TusAnswer, type TusRequest } from './tus-request.js';

/**
 * Gives an upload that has all its bytes to the handler, or else the reply that the handler gave
 * to an earlier request. Only a request that creates the upload has a `location`.
 */
export async function finish(
  tus: TusRequest,
  upload: Upload,
  { validated, metadata }: TusValidation,
  location?: string,
): Promise<TusAnswer> {
  // Bytes that this very request has added need no second look.
  const lease = await upload.takeLease('finishing', { isQuickCheck: upload.hasLease });
  const { receipt, size } = tus.record;
  if (receipt) return replay(tus, receipt, location);
  if (!lease || !validated) throw notFound();

  const delivery = new TusDelivery(tus, lease, await lease.assemble(validated.facts));
  await delivery.offer({ ...validated, file: { ...validated.file, size } }, { metadata, exif: {} });
  delivery.watchReply(location);
  return delivery;
}

export function replay(tus: TusRequest, receipt: Receipt, location?: string): Reply {
  // A repeated POST gets the URL that the first one got.
  const firstLocation = receipt.status === 201 ? receipt.headers.location : undefined;
  shapeReply(tus, location && (firstLocation ?? location));
  return isStrictPatch(tus) ? emptyReply(204) : fromReceipt(receipt, tus.headers);
}
