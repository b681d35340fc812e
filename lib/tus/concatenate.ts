import { digestId } from '../common/ids.js';
import { UploadError } from '../common/upload-error.js';
import { QuotaShare } from '../files/quota-share.js';
import type { Lease } from '../resumable/lease.js';
import { blankRecord, type UploadRecord } from '../resumable/upload-record.js';
import { dropIfRefused } from '../resumable/validate-upload.js';
import type { ByteSource, Storage } from '../storage/storage.js';
import { validateTusUpload } from './validate-tus-upload.js';
import { finish, replay } from './finish.js';
import type { Description } from './metadata.js';
import { claimPieces, findPieces, piecesLost, refuseTakenPieces, withOwnPieces } from './pieces.js';
import { invalidHeader } from './tus-headers.js';
import type { TusDetails } from './tus-record.js';
import type { TusAnswer, TusRequest } from './tus-request.js';

/** Answers a POST with `Upload-Concat: final`, or gives the joined file for the handler. */
export async function concatenate(
  tus: TusRequest,
  keys: string[],
  details: TusDetails,
  description: Description,
): Promise<TusAnswer> {
  checkNoLengthOrBody(tus);
  const pieces = await findPieces(tus, keys);
  const size = pieces.reduce((sum, piece) => sum + piece.size, 0);
  // A client that got no reply sends the same POST again, which must find the same upload.
  const id = digestId(
    JSON.stringify([pieces.map(({ id }) => id), details.metadata, tus.endpointUrl]),
  );
  const blank: UploadRecord = { ...blankRecord(id, size), details, isJoined: true };
  const whole = await tus.openNew(blank);
  const location = await tus.locationOf(id);
  if (whole.record?.receipt) return replay(tus, whole.record.receipt, location);

  await refuseTakenPieces(tus, pieces, blank);
  const dropPieces = () => withOwnPieces(tus, pieces, id, (lease) => lease.drop());
  const validation = await dropIfRefused(tus.context, { drop: dropPieces }, () =>
    validateTusUpload(tus, whole, whole.record ?? blank, () => description, size),
  );

  // As a finisher, so that a repeated POST waits for the copy instead of cutting it off.
  const lease = await whole.takeLease('finishing');
  if (!whole.record) {
    await dropPieces();
    throw piecesLost();
  }
  if (lease && !lease.record.layout) await join(tus, lease, pieces, validation.facts);
  const pieceIds = pieces.map((piece) => piece.id);
  if (lease)
    await QuotaShare.of(tus.context.services.ledger, lease.record)?.replace(pieceIds, size);
  // Their records stay, or a client that missed the reply would send them all again.
  await withOwnPieces(tus, pieces, id, (lease) => lease.removeBytes({ isCounted: undefined }));
  return finish(tus, whole, validation, location);
}

function checkNoLengthOrBody({ headers }: TusRequest): void {
  for (const name of ['Upload-Length', 'Upload-Defer-Length']) {
    if (name.toLowerCase() in headers)
      throw invalidHeader(name, 'cannot come with a final Upload-Concat');
  }
  if (Number(headers['content-length']) > 0)
    throw invalidHeader('Upload-Concat', 'is final, so the request can have no body');
}

/** Copies the pieces into the whole. */
async function join(
  tus: TusRequest,
  whole: Lease,
  pieces: UploadRecord[],
  facts: Partial<UploadRecord>,
): Promise<void> {
  const { size } = whole.record;
  const locations = await claimPieces(tus, pieces, whole);
  if (size === 0) return;
  const bytes = bytesOf(tus.context.services.storage, locations, size);
  await whole.append(bytes, () => ({ ...facts, offset: size, mode: 'finishing' }));
}

async function* bytesOf(storage: Storage, locations: string[], size: number): ByteSource {
  let length = 0;
  for (const location of locations) {
    for await (const chunk of storage.read(location)) {
      length += chunk.length;
      yield [chunk];
    }
  }
  if (length !== size)
    throw new UploadError('STORAGE_FAILED', 'A piece changed while it was being joined.');
}
