import type { RecordContent, StoredRecord } from '../state/record-store.js';
import type { UploadRecord } from './upload-record.js';
import type { Mode } from './upload-state.js';

export interface LeaseTerms {
  /** Rises with each takeover, so that storage can fence off the holder before. */
  epoch: number;
  mode: Mode;
}

/** A holder that has been silent this long is taken for dead. */
export const LEASE_MS = 5000;

/** No option: all processes on one store must agree on these. Only tests shorten them. */
export const leaseTimes = { heartbeatMs: 1000, leaseMs: LEASE_MS };

export function termsOf(stored: StoredRecord | undefined): LeaseTerms {
  const [epoch, mode] = (stored?.lease ?? '0-free').split('-');
  return { epoch: Number(epoch), mode: mode as Mode };
}

/** Time spent on a dead holder is not idle time: it takes one lease to die, and one to wait out. */
export function expiryFor(mode: Mode, expireAfterMs: number): number {
  return Date.now() + expireAfterMs + (mode === 'free' ? 0 : 2 * leaseTimes.leaseMs);
}

export function contentFor(
  record: UploadRecord,
  { epoch, mode }: LeaseTerms,
  expireAfterMs: number,
): RecordContent {
  const expiresAt = expiryFor(mode, expireAfterMs);
  return {
    value: JSON.stringify(record),
    lease: `${epoch}-${mode}`,
    expiresAt,
    flush: mode === 'free' || undefined,
  };
}
