import { QuotaShare } from '../files/quota-share.js';
import type { Services } from '../files/upload-context.js';
import type { Ending, EventSubject } from '../files/upload-events.js';
import { statedSizeOf, type UploadRecord } from './upload-record.js';
import { hasEnded } from './upload-state.js';

// Only one request can make a given change to a record, so each of these runs once for an upload.

/** There is none for a ticket, a piece, or an upload that began with no listener. */
export function subjectOf(record: UploadRecord): EventSubject | undefined {
  const { id, wire, owner, originalName: name, startedAt } = record;
  return startedAt && wire && wire !== 'ticket' ? { id, wire, owner, name, startedAt } : undefined;
}

/** Takes a record that has just been stored for the first time. */
export function noteStart({ events }: Services, record: UploadRecord): void {
  const subject = subjectOf(record);
  if (subject) events.started(subject, statedSizeOf(record));
}

/** Takes a record as it was just before its end. Never throws: the ledger finds a dead share itself. */
export async function noteEnd(services: Services, record: UploadRecord, ending: Ending) {
  if (hasEnded(record)) return;
  const { ledger, events, report } = services;
  await QuotaShare.of(ledger, record)
    ?.release()
    .catch((error) => report('Giving back a share of a quota failed', error));
  const subject = subjectOf(record);
  if (subject) events.ended(subject, ending, record.offset);
}
