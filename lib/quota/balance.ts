import type { StoredRecord } from '../state/record-store.js';
import type { OpenShare, OpenShares } from './open-shares.js';

/** What one form, unfinished upload or ticket has waiting. */
interface Share {
  bytes: number;
  /** It has an 'upload' record of the same id, and counts towards `openUploads`. A form has none. */
  isOpen: boolean;
}

/** Shares by their ids. `null` removes one. */
export type ShareChanges = Record<string, Share | null>;

/**
 * How many bytes an owner has ever given back. The app's count can have risen by no more than the
 * difference of two marks. Marks of different generations cannot be compared.
 */
export interface Mark {
  generation: string;
  released: number;
}

/** The sum of one process's forms. It counts until `expiresAt`, which that process keeps renewing. */
export type FormTotal = readonly [bytes: number, expiresAt: number];

/** An owner's balance as it was read or written. */
export interface StoredBalance extends Mark {
  /** Absent until the first write. */
  record?: StoredRecord;
  open: OpenShares;
  /** By the id of the process. */
  formTotals: ReadonlyMap<string, FormTotal>;
}

export const FORM_LIFE_MS = 8000;

const sum = (numbers: Iterable<number>) => [...numbers].reduce((a, b) => a + b, 0);

/** A working copy of what one owner has waiting, as one process sees it now. */
export class Balance implements Mark {
  generation: string;
  released: number;
  open: OpenShares;
  /** The bytes of this process's forms, by their ids. Only their sum is stored. */
  readonly forms: Map<string, number>;
  /** Keeps the clean-up from removing the record for some seconds, even if it is empty. */
  isNeeded = false;
  readonly #otherProcesses = new Map<string, FormTotal>();
  #formBytes: number;

  constructor(
    stored: StoredBalance,
    private readonly processId: string,
    forms: ReadonlyMap<string, number>,
  ) {
    this.generation = stored.generation;
    this.released = stored.released;
    this.open = stored.open;
    this.forms = new Map(forms);
    const ownBytes = (this.#formBytes = sum(forms.values()));
    for (const [id, [bytes, expiresAt]] of stored.formTotals) {
      // Our own total is too high after a write that failed.
      if (id === processId) this.released += Math.max(0, bytes - ownBytes);
      else if (expiresAt < Date.now()) this.released += bytes;
      else {
        this.#otherProcesses.set(id, [bytes, expiresAt]);
        this.#formBytes += bytes;
      }
    }
  }

  get bytes(): number {
    return this.open.bytes + this.#formBytes;
  }

  get isEmpty(): boolean {
    return this.open.count + this.forms.size + this.#otherProcesses.size === 0;
  }

  /** The bytes that these ids hold now, and by how much the changes would raise bytes and count. */
  effectOf(changes: ShareChanges): { held: number; bytes: number; count: number } {
    const effect = { held: 0, bytes: 0, count: 0 };
    for (const [id, share] of Object.entries(changes)) {
      const open = this.open.get(id);
      const held = (open?.[0] ?? 0) + (this.forms.get(id) ?? 0);
      effect.held += held;
      effect.bytes += (share?.bytes ?? 0) - held;
      effect.count += Number(!!share?.isOpen) - Number(!!open);
    }
    return effect;
  }

  apply(changes: ShareChanges): void {
    // Bytes that only move from one id to another have not reached the app's count.
    this.released += Math.max(0, -this.effectOf(changes).bytes);
    const opened: [string, OpenShare | null][] = [];
    for (const [id, share] of Object.entries(changes)) {
      this.#formBytes -= this.forms.get(id) ?? 0;
      this.forms.delete(id);
      if (share?.isOpen) opened.push([id, [share.bytes, Date.now()]]);
      else if (this.open.get(id)) opened.push([id, null]);
      if (share && !share.isOpen) {
        this.forms.set(id, share.bytes);
        this.#formBytes += share.bytes;
      }
    }
    this.open = this.open.with(opened);
  }

  toStored(): StoredBalance {
    const formTotals = new Map(this.#otherProcesses);
    if (this.forms.size > 0 || this.isNeeded) {
      formTotals.set(this.processId, [sum(this.forms.values()), Date.now() + FORM_LIFE_MS]);
    }
    return { generation: this.generation, released: this.released, open: this.open, formTotals };
  }
}
