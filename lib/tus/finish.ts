import type { Reply } from '../http/replies.js';
import { UploadDelivery } from '../resumable/upload-delivery.js';
import { fromReceipt, type Receipt } from '../resumable/upload-record.js';
import type { Upload } from '../resumable/upload.js';
import type { TusValidation } from './validate-tus-upload.js';
import { setHeaders } from './tus-replies.js';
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
  const lease = await upload.takeLease('finishing', { isRoutine: upload.hasLease });
  const { receipt, size } = tus.record;
  if (receipt) return replay(tus, receipt, location);
  if (!lease || !validated) throw notFound();

  const delivery = new UploadDelivery(tus.context, lease, await lease.assemble(validated.facts));
  await delivery.offer({ ...validated, file: { ...validated.file, size } }, { metadata, exif: {} });
  shapeHandlersReply(tus, location);
  return delivery;
}

export function replay(tus: TusRequest, receipt: Receipt, location?: string): Reply {
  shapeHandlersReply(tus, location && (receipt.headers.location ?? location));
  return fromReceipt(receipt);
}

function shapeHandlersReply(tus: TusRequest, location: string | undefined): void {
  const { exchange } = tus.context;
  const { size } = tus.record;
  exchange.reply.shape(({ status, isEmpty }) => {
    if (status < 400) setHeaders(exchange, { 'Upload-Offset': size, Location: location });
    if (status >= 500) setHeaders(exchange, { ...tus.positionHeaders(), Location: location });
    if (status >= 300) return status;
    return location ? 201 : isEmpty ? 204 : 200;
  });
}
