import { UploadError } from '../common/upload-error.js';
import type { UploadKind } from '../files/wires.js';
import type { Reply } from '../http/replies.js';
import type { StoredRecord } from '../state/record-store.js';
import type { Layout } from '../storage/storage.js';

/** Digests of what a request told its handler beside the bytes. No receipt of 0.3 has them. */
export interface RequestDigests {
  /** Of each text field's values, by the digest of its name. */
  fields?: Record<string, string>;
  /** Of the file's field, name and metadata. */
  item?: string;
}

/** The handler's reply, and what it was the reply to. */
export interface Receipt extends Omit<Reply, 'body'>, RequestDigests {
  /** In base64. */
  body: string;
  /** A digest. */
  url: string;
  /** Another request with this key has been turned away, and its client will ask for a new key. */
  isContested?: true;
}

/** What a wire or a ticket must remember of the file. Others read only these of its fields. */
export interface Details {
  /** The length is still to come. Until then the record's `size` is the most that it may be. */
  isDeferred?: true;
  /** Of a piece: the id of the whole that has claimed it. */
  joinedTo?: string;
  originalName?: string;
}

/** The truth about an upload: docs/reference/stored-formats.md gives the stored format. */
export interface UploadRecord {
  version: 1;
  id: string;
  size: number;
  /** How many bytes are acknowledged. */
  offset: number;
  wire?: UploadKind;
  owner?: string;
  /** Whose quota holds its share, where that is not its owner's. */
  quotaOwner?: string;
  /** There if `onEvent` has heard of its start. */
  startedAt?: number;
  /** It holds a share of its owner's quota. */
  isCounted?: true;
  /** The route on which it began had a `quota`. */
  passedQuota?: true;
  /** It is made of other uploads, its pieces. Its id follows from theirs, so a repeated request has it too. */
  isJoined?: true;
  originalName?: string;
  folder?: string;
  /** Stands for the URL and the file that `beforeUpload` has passed. */
  admitted?: string;
  /** A mark for each `afterUpload` hook that has passed the file. */
  passedHooks?: string[];
  /** With these, a record stays even while it is empty. */
  details?: Details;
  layout?: Layout;
  receipt?: Receipt;
  /** Refused, cancelled or used up. The record stays only to fence off a writer that may still wake. */
  dropped?: true;
}

export const blankRecord = (id: string, size: number): UploadRecord => ({
  version: 1,
  id,
  size,
  offset: 0,
});

/** Gives `undefined` for a record of a newer release. */
export function readableRecord({ value }: StoredRecord): UploadRecord | undefined {
  const record = JSON.parse(value) as UploadRecord;
  return record.version === 1 ? record : undefined;
}

export function parseRecord(stored: StoredRecord): UploadRecord {
  const record = readableRecord(stored);
  if (record) return record;
  throw new UploadError('STORAGE_UNAVAILABLE', 'This upload belongs to a newer server version.');
}

/** While an upload's length is still to come, `size` is only the most that it may be. */
export const statedSizeOf = ({ size, details }: UploadRecord) =>
  details?.isDeferred ? undefined : size;
