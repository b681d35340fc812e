import { cleanFileName } from '../common/file-names.js';
import type { Reply } from '../http/replies.js';
import { UploadError } from '../common/upload-error.js';
import { checkSize, judgeName } from '../files/admission.js';
import { readFields } from './block.js';
import type { ExtsRequest } from './exts-request.js';
import { parseLease } from '../resumable/lease.js';
import type { UploadLedger } from '../resumable/upload-ledger.js';

/** Answers `type=preparing`. `soundName` is the name line, if it can be trusted. */
export async function prepare(
  exts: ExtsRequest,
  ledger: UploadLedger,
  soundName: string | undefined,
): Promise<Reply> {
  const { request, action, record, stored } = exts;
  if ((await readFields(request)).file) {
    throw new UploadError('ACTION_INVALID', 'A preparing request cannot carry a file.');
  }
  if (record?.receipt && stored) {
    await ledger.touch(record, stored);
    return exts.positionReply();
  }

  const name = soundName === undefined ? undefined : cleanFileName(soundName);
  checkSize(request, { name }, action.size);
  judgeName(request, { name });

  // While the handler runs, the client is sent on to the last block, which waits for the receipt.
  const isFinishing = stored && record && parseLease(stored).mode === 'finishing';
  if (isFinishing && ledger.isHeldHere(record.id)) return exts.positionReply();
  if (isFinishing && (await request.services.storage.partials.holds({ ...record, epoch: 0 }))) {
    return exts.positionReply();
  }
  // Taking the lease cuts off the request that the client gave up, so the position stays true.
  await exts.insist();
  return exts.positionReply();
}
