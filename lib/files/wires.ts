export type Wire = 'form' | 'exts' | 'tus' | 'direct';

/** What a record can stand for: an upload on a resumable wire, or a ticket. */
export type UploadKind = Exclude<Wire, 'form'> | 'ticket';

interface Traits {
  /** The client has the upload's id before it is stored, so a repeated request could start it again. */
  isNamedAhead?: true;
  /** The client writes to the storage itself, and may go on after the upload has ended. */
  hasOutsideWriter?: true;
  /** Its later requests can come to another route than its first. */
  canChangeRoute?: true;
}

/** All that `resumable/` must know of the differences between wires. */
export const TRAITS: Record<UploadKind, Traits> = {
  exts: { isNamedAhead: true, canChangeRoute: true },
  direct: { isNamedAhead: true, canChangeRoute: true, hasOutsideWriter: true },
  tus: {},
  ticket: {},
};

/** Records of formats 1 and 2 name no wire, so their details must tell. */
export function kindOf({ wire, details }: { wire?: UploadKind; details?: object }): UploadKind {
  return wire ?? (!details ? 'exts' : 'originalName' in details ? 'ticket' : 'tus');
}
