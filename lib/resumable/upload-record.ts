import type { Reply } from '../http/replies.js';
import { digestId } from '../common/ids.js';
import { UploadError } from '../common/upload-error.js';
import type { StoredRecord } from '../state/record-store.js';
import type { Layout } from '../storage/storage.js';

/** The handler's reply, with its body in base64, and a digest of the URL that gave it. */
export type Receipt = Omit<Reply, 'body'> & { body: string; url: string };

/** The truth about an upload: docs/reference/stored-formats.md gives the stored format. */
export interface UploadRecord {
  version: 1;
  id: string;
  size: number;
  /** How many bytes are acknowledged. */
  offset: number;
  wire?: 'exts' | 'tus' | 'direct' | 'ticket';
  owner?: string;
  /** There if `onEvent` has heard of its start. */
  startedAt?: number;
  /** It holds a share of its owner's quota. */
  isCounted?: true;
  /** The route on which it began had a `quota`. */
  passedQuota?: true;
  /** A tus upload made of pieces. Its id follows from theirs, so a repeated request has it too. */
  isJoined?: true;
  originalName?: string;
  folder?: string;
  /** Stands for the URL and the file that `beforeUpload` has passed. */
  admitted?: string;
  /** A mark for each `afterUpload` hook that has passed the file. */
  passedHooks?: string[];
  /** What tus or a ticket must remember of the file. With this, a record stays even while empty. */
  details?: object;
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

export const toReceipt = (reply: Reply, url: string): Receipt => ({
  ...reply,
  url: digestId(url),
  body: reply.body.toString('base64'),
});

export const fromReceipt = ({ status, headers, body }: Receipt): Reply => ({
  status,
  headers,
  body: Buffer.from(body, 'base64'),
});
