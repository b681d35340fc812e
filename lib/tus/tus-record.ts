import type { UploadRecord } from '../resumable/upload-record.js';

/** What a tus upload's record has as its `details`. */
export interface TusDetails {
  /** `Upload-Metadata` and `Upload-Concat`, as they were sent. */
  metadata?: string;
  concat?: string;
  /** The length is still to come. Until then the record's `size` is the most that it may be. */
  isDeferred?: true;
  /** The length came after the last byte, in a request of its own. */
  isClosedLate?: true;
  /** Of a piece: the id of the whole that has claimed it. */
  joinedTo?: string;
}

export const detailsOf = ({ details }: UploadRecord) => details as TusDetails;

export const isPiece = (record: UploadRecord) => detailsOf(record).concat === 'partial';

export const isJoinedFromPieces = (record: UploadRecord) =>
  !!detailsOf(record).concat && !isPiece(record);

export const lengthOf = (record: UploadRecord) =>
  detailsOf(record).isDeferred ? undefined : record.size;

export const hasAllBytes = (record: UploadRecord) => record.offset === lengthOf(record);

export const awaitsHandler = (record: UploadRecord) =>
  hasAllBytes(record) && !record.receipt && !isPiece(record);

/**
 * Where the client is told that it stands. It takes an offset that equals the length for success,
 * so until the handler has succeeded, the last thing that it sent is held back: its last byte, or
 * else the length. A client that reads a stream could not go back to a byte of an earlier request.
 */
export function positionOf(record: UploadRecord): { offset: number; length?: number } {
  const { offset, size } = record;
  if (!awaitsHandler(record)) return { offset, length: lengthOf(record) };
  const hasNoLastByte = size === 0 || detailsOf(record).isClosedLate;
  return hasNoLastByte ? { offset } : { offset: offset - 1, length: size };
}
