import { hasCode, UploadError } from '../common/upload-error.js';
import { isContentRefusal } from '../files/validate-content.js';
import { statedSizeOf, type UploadRecord } from '../resumable/upload-record.js';
import { validateTusUpload } from './validate-tus-upload.js';
import { finish, replay } from './finish.js';
import { PatchBytes } from './patch-bytes.js';
import { readDescription } from './metadata.js';
import {
  checkBytesType,
  checkUnencoded,
  invalidHeader,
  readChecksum,
  readSize,
} from './tus-headers.js';
import {
  awaitsHandler,
  detailsOf,
  hasAllBytes,
  isJoinedFromPieces,
  positionOf,
} from './tus-record.js';
import { emptyReply } from './tus-replies.js';
import type { TusAnswer, TusRequest } from './tus-request.js';

/** Answers a PATCH, or gives the whole file for the handler. */
export async function patch(tus: TusRequest): Promise<TusAnswer> {
  const { context, headers, body } = tus;
  const upload = await tus.openNamed();
  if (isJoinedFromPieces(tus.record)) {
    throw new UploadError('UPLOAD_JOINED', 'An upload that was joined from pieces takes no PATCH.');
  }
  checkBytesType(headers);
  checkUnencoded(headers);
  const offset = readSize(headers, 'Upload-Offset');
  if (offset === undefined) throw invalidHeader('Upload-Offset', 'is missing');
  const statedLength = readSize(headers, 'Upload-Length');
  const checksum = readChecksum(headers);

  // The lease comes before the offset is compared: a request that it cuts off records what it has.
  const lease = hasAllBytes(tus.record)
    ? undefined
    : await upload.takeLease('writing', { isQuickCheck: true });
  const { record } = tus;
  checkOffset(record, offset);
  const length = resolveLength(record, statedLength);
  const bytes = new PatchBytes(tus, { offset, length, checksum });
  if (record.receipt) {
    await bytes.discard();
    return replay(tus, record.receipt);
  }

  const describe = () => readDescription(context, detailsOf(record).metadata);
  const validation = await validateTusUpload(tus, upload, record, describe, length);
  try {
    await (lease && !hasAllBytes(record) ? bytes.store(lease, validation) : bytes.discard());
  } catch (error) {
    if (hasCode(error, 'FILE_TOO_LARGE', 'QUOTA_EXCEEDED') || isContentRefusal(error))
      await upload.drop({ status: context.services.statusOf(error), error });
    throw error;
  }
  if (body.cut) throw body.cut.error;
  if (awaitsHandler(tus.record)) return finish(tus, upload, validation);
  return emptyReply(204, tus.positionHeaders());
}

/** The byte that a HEAD held back may come again, also if the handler has succeeded since. */
function checkOffset(record: UploadRecord, offset: number): void {
  const repeatsLastByte = hasAllBytes(record) && offset === record.offset - 1;
  if (offset === record.offset || repeatsLastByte) return;
  const message = `Upload-Offset is ${offset}, but the upload is at ${positionOf(record).offset}.`;
  throw new UploadError('OFFSET_MISMATCH', message);
}

function resolveLength(record: UploadRecord, stated: number | undefined): number | undefined {
  const length = statedSizeOf(record) ?? stated;
  if (stated !== undefined && stated !== length) {
    throw invalidHeader('Upload-Length', `is already fixed at ${length}`);
  }
  if (length !== undefined && length < record.offset) {
    throw invalidHeader('Upload-Length', `is less than the ${record.offset} bytes that have come`);
  }
  return length;
}
