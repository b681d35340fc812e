import { type Details, statedSizeOf, type UploadRecord } from '../resumable/upload-record.js';

/** What a tus upload's record has as its `details`. */
export interface TusDetails extends Details {
  /** `Upload-Metadata` and `Upload-Concat`, as they were sent. */
  metadata?: string;
  concat?: string;
  /** The length came after the last byte, in a request of its own. */
  isClosedLate?: true;
}

export const detailsOf = ({ details }: UploadRecord) => details as TusDetails;

export const isPiece = (record: UploadRecord) => detailsOf(record).concat === 'partial';

export const isJoinedFromPieces = (record: UploadRecord) =>
  !!detailsOf(record).concat && !isPiece(record);

export const hasAllBytes = (record: UploadRecord) => record.offset === statedSizeOf(record);

export const awaitsHandler = (record: UploadRecord) =>
  hasAllBytes(record) && !record.receipt && !isPiece(record);

/**
 * Where the client is told that it stands. It takes an offset that equals the length for success,
 * so until the handler has succeeded, the last thing that it sent is held back: its last byte, or
 * else the length. A client that reads a stream could not go back to a byte of an earlier request.
 */
export function positionOf(record: UploadRecord): { offset: number; length?: number } {
  const { offset, size } = record;
  if (!awaitsHandler(record)) return { offset, length: statedSizeOf(record) };
  const hasNoLastByte = size === 0 || detailsOf(record).isClosedLate;
  return hasNoLastByte ? { offset } : { offset: offset - 1, length: size };
}
