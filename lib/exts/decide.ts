import type { UploadRecord } from '../resumable/upload-record.js';

export interface BlockState {
  /** The key's offset, plus the bytes of the block that have been read. */
  position: number;
  /** `last` and `middle` say that all of it has been read, and whether X5 marked it as last. */
  rest: 'bytes' | 'middle' | 'last';
}

export type Step =
  /** The bytes are held already: read past them. */
  | 'repeat'
  | 'append'
  /** The bytes have no place: read past them all. */
  | 'ignore'
  /** Answer with the record's position. */
  | 'acknowledge'
  /** Answer with a new key at 0. */
  | 'restart'
  /** Answer with a 4xx, because X5 takes any 200 to a last block as success. */
  | 'refuse'
  | 'finish'
  | 'replay';

/** What to do next with a block. No record means a key that is unknown, expired or not theirs. */
export function decide({ position, rest }: BlockState, record: UploadRecord | undefined): Step {
  const fits = record !== undefined && position <= record.offset;
  if (rest === 'middle') return record ? 'acknowledge' : 'restart';
  if (rest === 'bytes') {
    if (!fits) return 'ignore';
    return position < record.offset ? 'repeat' : 'append';
  }
  if (!fits || position !== record.size) return 'refuse';
  return record.receipt ? 'replay' : 'finish';
}
