import { inParallel } from '../common/concurrency.js';
import { digestId } from '../common/ids.js';
import { UploadError } from '../common/upload-error.js';
import type { Lease } from '../resumable/lease.js';
import { blankRecord, type UploadRecord } from '../resumable/upload-record.js';
import { dropIfRefused } from '../resumable/validate-upload.js';
import type { ByteSource, Storage } from '../storage/storage.js';
import { validateTusUpload } from './validate-tus-upload.js';
import { finish, replay } from './finish.js';
import type { Description } from './metadata.js';
import { invalidHeader } from './tus-headers.js';
import { detailsOf, hasAllBytes, isPiece, type TusDetails } from './tus-record.js';
import { notFound, type TusAnswer, type TusRequest } from './tus-request.js';

/** Answers a POST with `Upload-Concat: final`, or gives the joined file for the handler. */
export async function concatenate(
  tus: TusRequest,
  keys: string[],
  details: TusDetails,
  description: Description,
): Promise<TusAnswer> {
  checkBringsNothing(tus);
  const pieces = await findPieces(tus, keys);
  const size = pieces.reduce((sum, piece) => sum + piece.size, 0);
  // A client that got no reply sends the same POST again, which must find the same upload.
  const id = digestId(
    JSON.stringify([pieces.map(({ id }) => id), details.metadata, tus.endpointUrl]),
  );
  const blank = { ...blankRecord(id, size), details };
  const whole = await tus.openNew(blank);
  const location = await tus.locationOf(id);
  if (whole.record?.receipt) return replay(tus, whole.record.receipt, location);

  const drop = async () => {
    await whole.drop();
    await withLeases(tus, pieces, (lease) => lease.drop());
  };
  const validation = await dropIfRefused(tus.context, { drop }, () =>
    validateTusUpload(tus, whole.record ?? blank, description, size),
  );

  // As a finisher, so that a repeated POST waits for the copy instead of cutting it off.
  const lease = await whole.takeLease('finishing');
  const needsBytes = lease && !lease.record.layout;
  const isJoined = needsBytes ? await join(tus, lease, pieces, validation.facts) : !!whole.record;
  if (!isJoined) {
    // The client asks after its pieces before it tries again, and must not hear that they are there.
    await drop();
    throw new UploadError('UPLOAD_UNKNOWN', 'The pieces are used up or lost. Send them again.');
  }
  // Their records stay, or a client that missed the reply would send them all again.
  await withLeases(tus, pieces, (lease) => lease.removeBytes({}));
  return finish(tus, whole, validation, location);
}

function checkBringsNothing({ headers }: TusRequest): void {
  for (const name of ['Upload-Length', 'Upload-Defer-Length']) {
    if (name.toLowerCase() in headers)
      throw invalidHeader(name, 'cannot come with a final Upload-Concat');
  }
  if (Number(headers['content-length']) > 0)
    throw invalidHeader('Upload-Concat', 'is final, so the request can have no body');
}

/** A piece counts once however often it is listed, or a small upload could fill the disk. */
async function findPieces(tus: TusRequest, keys: string[]): Promise<UploadRecord[]> {
  const pieces = new Map<string, UploadRecord>();
  for (const [index, key] of keys.entries()) {
    const { record } = await tus.open(await tus.idOf(key));
    const place = `piece ${index + 1}`;
    if (!record) throw notFound(`Upload-Concat: ${place}`);
    if (!isPiece(record))
      throw invalidHeader('Upload-Concat', `lists as ${place} an upload that is not partial`);
    if (!hasAllBytes(record))
      throw invalidHeader('Upload-Concat', `lists ${place}, which is unfinished`);
    pieces.set(record.id, record);
  }
  return [...pieces.values()];
}

/** Claims each piece for this whole alone, and copies it there. False if one cannot be had. */
async function join(
  tus: TusRequest,
  whole: Lease,
  pieces: UploadRecord[],
  facts: Partial<UploadRecord>,
): Promise<boolean> {
  const { id, size } = whole.record;
  const locations = new Map<string, string>();
  await withLeases(tus, pieces, async (lease) => {
    const details = detailsOf(lease.record);
    const hasLostBytes = lease.record.size > 0 && !lease.record.layout;
    if (hasLostBytes || (details.joinedTo ?? id) !== id) return;
    await lease.commit({ details: { ...details, joinedTo: id } });
    locations.set(lease.record.id, await lease.assemble());
  });
  if (locations.size < pieces.length) return false;
  if (size === 0) return true;

  const sources = pieces.map((piece) => locations.get(piece.id) ?? '');
  const bytes = bytesOf(tus.context.services.storage, sources, size);
  await whole.append(bytes, () => ({ ...facts, offset: size, mode: 'finishing' }));
  return true;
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

/** Works on each piece that is still there, under its lease. */
function withLeases(
  tus: TusRequest,
  pieces: UploadRecord[],
  work: (lease: Lease) => Promise<void>,
): Promise<void> {
  return inParallel(pieces, async ({ id }) => {
    const piece = await tus.open(id);
    try {
      const lease = await piece.takeLease('finishing');
      if (lease) await work(lease);
    } finally {
      await piece.release();
    }
  });
}
