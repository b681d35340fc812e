import { inParallel } from '../common/concurrency.js';
import { UploadError } from '../common/upload-error.js';
import type { Lease } from '../resumable/lease.js';
import type { UploadRecord } from '../resumable/upload-record.js';
import { invalidHeader } from './tus-headers.js';
import { detailsOf, hasAllBytes, isPiece } from './tus-record.js';
import { notFound, type TusRequest } from './tus-request.js';

// A piece is tus's "partial upload", and a whole its "final upload". A piece goes into one whole only.

/** The client retries this, and asks after its pieces first: those that it must send again are gone. */
export const piecesLost = () =>
  new UploadError('UPLOAD_UNKNOWN', 'The pieces are used up or lost. Send them again.');

const pieceTaken = (index: number) =>
  invalidHeader('Upload-Concat', `lists piece ${index + 1}, which is part of another upload`);

/** A piece may be listed only once, or a small upload could fill the disk. */
export async function findPieces(tus: TusRequest, keys: string[]): Promise<UploadRecord[]> {
  const pieces = new Map<string, UploadRecord>();
  for (const [index, key] of keys.entries()) {
    const { record } = await tus.open(await tus.idOf(key));
    const place = `piece ${index + 1}`;
    if (!record) throw notFound(`Upload-Concat: ${place}`);
    if (!isPiece(record))
      throw invalidHeader('Upload-Concat', `lists as ${place} an upload that is not partial`);
    if (!hasAllBytes(record))
      throw invalidHeader('Upload-Concat', `lists ${place}, which is unfinished`);
    if (pieces.has(record.id))
      throw invalidHeader('Upload-Concat', `repeats an earlier piece as ${place}`);
    pieces.set(record.id, record);
  }
  return [...pieces.values()];
}

/** Refuses a list with a piece of another whole, before the rules can drop the rest of it. */
export async function refuseTakenPieces(
  tus: TusRequest,
  pieces: UploadRecord[],
  whole: UploadRecord,
): Promise<void> {
  for (const [index, piece] of pieces.entries()) {
    const other = await otherWholeOf(tus, piece, whole.id);
    if (!other) continue;
    const isSameFile =
      other.size === whole.size && pieces.every((each) => detailsOf(each).joinedTo === other.id);
    if (!isSameFile || !other.receipt) throw pieceTaken(index);
    // A client that remembers a finished file's pieces sends it anew only once they are unknown.
    await withOwnPieces(tus, pieces, other.id, (lease) => lease.drop());
    throw piecesLost();
  }
}

/** Claims all the pieces for the whole, and gives where their bytes are. Or it drops the whole. */
export async function claimPieces(
  tus: TusRequest,
  pieces: UploadRecord[],
  whole: Lease,
): Promise<string[]> {
  const { id } = whole.record;
  const locations: string[] = [];
  // One at a time, and in the same order for every request, so that one of two racing joins wins.
  const inOrder = [...pieces.entries()].sort(([, a], [, b]) => (a.id < b.id ? -1 : 1));
  for (const [index, piece] of inOrder) {
    const isTaken = await withOwnPiece(tus, piece, id, async (lease) => {
      if (hasLostBytes(lease.record)) return;
      await setWhole(lease, id);
      locations[index] = await lease.assemble();
    });
    if (locations[index] !== undefined) continue;

    // A join that has taken over from this one frees the pieces' bytes, which is no loss.
    await whole.confirm();
    await withOwnPieces(tus, pieces, id, (lease) =>
      hasLostBytes(lease.record) ? lease.drop() : setWhole(lease, undefined),
    );
    const error = isTaken ? pieceTaken(index) : piecesLost();
    await whole.drop({ status: error.status, error });
    throw error;
  }
  return locations;
}

/** Works, under its lease, on each piece that is still there and that no other whole has claimed. */
export function withOwnPieces(
  tus: TusRequest,
  pieces: UploadRecord[],
  wholeId: string,
  work: (lease: Lease) => Promise<void>,
): Promise<void> {
  return inParallel(pieces, (piece) => withOwnPiece(tus, piece, wholeId, work));
}

/** Says whether another whole has the piece. */
async function withOwnPiece(
  tus: TusRequest,
  { id }: UploadRecord,
  wholeId: string,
  work: (lease: Lease) => Promise<void>,
): Promise<boolean> {
  const piece = await tus.open(id);
  try {
    const lease = await piece.takeLease('finishing');
    if (!lease) return false;
    if (await otherWholeOf(tus, lease.record, wholeId)) return true;
    await work(lease);
    return false;
  } finally {
    await piece.release();
  }
}

/** A claim ends with the whole that made it. */
async function otherWholeOf(tus: TusRequest, piece: UploadRecord, wholeId: string) {
  const { joinedTo = wholeId } = detailsOf(piece);
  return joinedTo === wholeId ? undefined : (await tus.open(joinedTo)).record;
}

const setWhole = (piece: Lease, joinedTo: string | undefined) =>
  piece.commit({ details: { ...detailsOf(piece.record), joinedTo } });

const hasLostBytes = ({ size, layout }: UploadRecord) => size > 0 && !layout;
