import { randomId } from '../common/ids.js';
import { hasCode } from '../common/upload-error.js';
import { sizeLimit } from '../files/validation.js';
import { mediaTypeOf } from '../http/media-type.js';
import { blankRecord } from '../resumable/upload-record.js';
import { validateTusUpload } from './validate-tus-upload.js';
import { concatenate } from './concatenate.js';
import { finish } from './finish.js';
import { PatchBytes } from './patch-bytes.js';
import { readDescription } from './metadata.js';
import {
  BYTES_TYPE,
  checkBytesType,
  checkUnencoded,
  readChecksum,
  readConcat,
  readNewLength,
  readHeader,
} from './tus-headers.js';
import { awaitsHandler, type TusDetails } from './tus-record.js';
import { emptyReply } from './tus-replies.js';
import { notFound, type TusAnswer, type TusRequest } from './tus-request.js';

/** Answers a POST to the endpoint. */
export async function create(tus: TusRequest): Promise<TusAnswer> {
  const { context, headers, body } = tus;
  const details: TusDetails = {
    metadata: readHeader(headers, 'Upload-Metadata') || undefined,
    concat: readHeader(headers, 'Upload-Concat'),
  };
  const description = readDescription(context, details.metadata);
  const concat = readConcat(headers);
  if (concat?.kind === 'whole') return concatenate(tus, concat.keys, details, description);

  const length = readNewLength(headers);
  const checksum = readChecksum(headers);
  if (Number(headers['content-length']) > 0) checkBytesType(headers);
  const bringsBytes = mediaTypeOf(headers) === BYTES_TYPE;
  if (bringsBytes) checkUnencoded(headers);
  if (length === undefined) details.isDeferred = true;
  const size = length ?? Math.min(sizeLimit(context, {}), Number.MAX_SAFE_INTEGER);
  const record = { ...blankRecord(randomId(), size), details };
  const location = await tus.locationOf(record.id);
  const upload = await tus.openNew(record);
  const validation = await validateTusUpload(tus, upload, record, () => description, length);
  Object.assign(record, validation.facts);

  const lease = await upload.takeLease('writing');
  if (!lease) throw notFound();
  try {
    if (bringsBytes) {
      await new PatchBytes(tus, { offset: 0, length, checksum }).store(lease, validation);
    }
    if (body.cut && !hasCode(body.cut.error, 'UPLOAD_INTERRUPTED')) throw body.cut.error;
  } catch (error) {
    // Nobody has its URL, so nobody could resume it.
    const { statusOf, report } = context.services;
    await lease
      .drop({ status: statusOf(error), error })
      .catch((failure) => report('Clean-up failed', failure));
    throw error;
  }

  // A client that was too slow for one request learns from the 201 where to go on.
  if (body.cut) context.exchange.dismissBody();
  else if (awaitsHandler(tus.record)) return finish(tus, upload, validation, location);
  return emptyReply(201, { Location: location, ...tus.positionHeaders() });
}
