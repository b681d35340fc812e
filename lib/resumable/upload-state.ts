import { TRAITS } from '../files/wires.js';
import type { UploadRecord } from './upload-record.js';

/** How a lease is held, as it is stored. */
export type Mode = 'free' | 'writing' | 'finishing';

export type UploadState =
  /** A client has its key, and nothing is stored yet. */
  | 'new'
  /** Nobody holds the lease. */
  | 'waiting'
  /** A request is adding bytes. Any newcomer cuts it off. */
  | 'writing'
  /** A request is giving the file to the handler. A newcomer waits for as long as it lives. */
  | 'finishing'
  /** The handler has succeeded, and the record has its receipt. */
  | 'finished'
  /** Refused, cancelled, lost or used up. An unknown or expired upload counts as this too. */
  | 'dropped';

/** What a write may make of each state, besides leaving it. docs/architecture.md draws this. */
export const NEXT_STATES: Record<UploadState, readonly UploadState[]> = {
  new: ['writing', 'finishing', 'dropped'],
  waiting: ['writing', 'finishing'],
  writing: ['waiting', 'finishing', 'dropped'],
  finishing: ['waiting', 'writing', 'finished', 'dropped'],
  finished: ['dropped'],
  dropped: [],
};

/** The states of an upload that has started, and has not ended. */
export const OPEN_STATES: readonly UploadState[] = ['waiting', 'writing', 'finishing'];

/** A record that is not stored has no `mode`. */
export function stateOf(record: UploadRecord, mode: Mode | undefined): UploadState {
  if (!mode) return 'new';
  if (record.dropped) return 'dropped';
  if (record.receipt) return 'finished';
  return mode === 'free' ? 'waiting' : mode;
}

/** Throws for a step that the table lacks, which only a fault of ours can ask for. */
export function checkStep(from: UploadState, to: UploadState): void {
  if (from !== to && !NEXT_STATES[from].includes(to))
    throw new Error(`An upload that is ${from} cannot become ${to}.`);
}

export const hasEnded = (record: UploadRecord) => !OPEN_STATES.includes(stateOf(record, 'free'));

/** Whether it counts among the open uploads. A piece does not, once its bytes are the whole's. */
export const isOpen = (record: UploadRecord) =>
  !hasEnded(record) && !(record.details?.joinedTo && !record.layout);

/** Whether a record must outlive its lease. One that says nothing, and stops nobody, is removed. */
export function mustBeKept(record: UploadRecord, wasTakenOver: boolean): boolean {
  const { dropped, layout, receipt, details, startedAt, isCounted, isJoined, wire } = record;
  const { isNamedAhead, hasOutsideWriter } = (wire && TRAITS[wire]) ?? {};
  // A listener or the quota knows its id, and neither may hear of a second start.
  const isKnownElsewhere = !!(startedAt ?? isCounted);
  const holdsSomething = !dropped && (!!(layout ?? receipt ?? details) || isKnownElsewhere);
  const couldStartAgain = isKnownElsewhere && !!(isNamedAhead ?? isJoined);
  const fencesOffWriter = wasTakenOver || !!hasOutsideWriter;
  return holdsSomething || couldStartAgain || fencesOffWriter;
}
