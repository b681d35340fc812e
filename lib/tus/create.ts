import { randomId } from '../common/ids.js';
import { hasCode } from '../common/upload-error.js';
import { sizeLimit } from '../files/admission.js';
import { mediaTypeOf } from '../http/media-type.js';
import { blankRecord } from '../resumable/upload-record.js';
import { admitUpload } from './admit-upload.js';
import { concatenate } from './concatenate.js';
import { finish } from './finish.js';
import { PatchBytes } from './patch-bytes.js';
import { readDescription } from './metadata.js';
import {
  BYTES_TYPE,
  checkBytesType,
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
  const { intake, headers, body } = tus;
  const details: TusDetails = {
    metadata: readHeader(headers, 'Upload-Metadata') || undefined,
    concat: readHeader(headers, 'Upload-Concat'),
  };
  const description = readDescription(intake, details.metadata);
  const concat = readConcat(headers);
  if (concat?.kind === 'whole') return concatenate(tus, concat.keys, details, description);

  const length = readNewLength(headers);
  const checksum = readChecksum(headers);
  if (Number(headers['content-length']) > 0) checkBytesType(headers);
  if (length === undefined) details.isDeferred = true;
  const size = length ?? Math.min(sizeLimit(intake, {}), Number.MAX_SAFE_INTEGER);
  const record = { ...blankRecord(randomId(), size), details };
  const admission = await admitUpload(tus, record, description, length);
  const location = await tus.locationOf(record.id);

  const upload = await tus.openNew({ ...record, ...admission.facts });
  const lease = await upload.takeLease('writing');
  if (!lease) throw notFound();
  try {
    if (mediaTypeOf(headers) === BYTES_TYPE) {
      await new PatchBytes(tus, { offset: 0, length, checksum }).store(lease, admission);
    }
    if (body.cut && !hasCode(body.cut.error, 'UPLOAD_INTERRUPTED')) throw body.cut.error;
  } catch (error) {
    // Nobody has its URL, so nobody could resume it.
    await lease.drop().catch((failure) => intake.services.report('Clean-up failed', failure));
    throw error;
  }

  // A client that was too slow for one request learns from the 201 where to go on.
  if (body.cut) intake.exchange.dismissBody();
  else if (awaitsHandler(tus.record)) return finish(tus, upload, admission, location);
  return emptyReply(201, { Location: location, ...tus.positionHeaders() });
}
