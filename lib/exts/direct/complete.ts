import { UploadError } from '../../common/upload-error.js';
import type { Reply } from '../../http/replies.js';
import { UploadDelivery } from '../../resumable/upload-delivery.js';
import { type DirectRequest, listUpload } from './direct-upload.js';

const unfinished = (message: string) => new UploadError('UPLOAD_UNFINISHED', message);

/** Answers `type=completing` with the kept reply, or gives the whole file for the handler. */
export async function complete(direct: DirectRequest): Promise<Reply | UploadDelivery> {
  const listed = await listUpload(direct, 'finishing');
  if (!listed) {
    await direct.contestReceipt();
    return direct.replay();
  }

  const { block, store, lease, validated, stored, missing, received } = listed;
  if (missing.length > 0) throw unfinished(`The bucket lacks part ${missing[0]} of the file.`);
  const layout = await store.join(lease.partial, stored);
  if (!layout) throw unfinished('A part changed while the file was being joined.');
  await lease.commit({ ...validated.facts, offset: received, layout });

  // Only now is the content judged, since no URL can change it any more.
  const location = await lease.assemble();
  const delivery = new UploadDelivery(direct.request, lease, location, direct.fields.digests());
  return delivery.offer(validated, block.pairs());
}
