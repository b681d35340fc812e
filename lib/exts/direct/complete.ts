import { UploadError } from '../../common/upload-error.js';
import { parsePairs } from '../../common/x5-fields.js';
import type { Reply } from '../../http/replies.js';
import { UploadDelivery } from '../../resumable/upload-delivery.js';
import { fromReceipt } from '../../resumable/upload-record.js';
import { type DirectRequest, listUpload } from './direct-upload.js';

/** Answers `type=completing` with the kept reply, or gives the whole file for the handler. */
export async function complete(direct: DirectRequest): Promise<Reply | UploadDelivery> {
  const { request, block, upload, store } = direct;
  const listed = await listUpload(direct, 'finishing');
  if (!listed) {
    const receipt = upload.record?.receipt;
    if (!receipt) throw unknown();
    await upload.renew();
    return fromReceipt(receipt);
  }

  const { lease, validated, stored, missing, received } = listed;
  if (missing.length > 0) throw unfinished(`The bucket lacks part ${missing[0]} of the file.`);
  const layout = await store.join(lease.partial, stored);
  if (!layout) throw unfinished('A part changed while the file was being joined.');
  await lease.commit({ ...validated.facts, offset: received, layout });

  // Only now is the content judged, since no URL can change it any more.
  const { separator } = request.rules;
  return new UploadDelivery(request, lease, await lease.assemble()).offer(validated, {
    exif: parsePairs(request.itemFields.exif, separator),
    metadata: parsePairs(block.metadata ?? '', separator),
  });
}

export const unknown = () =>
  new UploadError('UPLOAD_UNKNOWN', 'The upload is unknown or has expired. Start it again.');

const unfinished = (message: string) => new UploadError('UPLOAD_UNFINISHED', message);
