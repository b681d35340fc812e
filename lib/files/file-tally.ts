import { bareName } from '../common/x5-fields.js';
import { checkCount, type Known } from './admission.js';
import type { Intake } from './intake.js';

/** Counts a request's files and tickets against the limits of the request and of each field. */
export class FileTally {
  #count = 0;
  readonly #countByField = new Map<string, number>();

  constructor(private readonly intake: Intake) {}

  /** Gives the file's place in the request, from 1. */
  add(known: Known): number {
    const field = bareName(known.field ?? '');
    const inField = (this.#countByField.get(field) ?? 0) + 1;
    this.#countByField.set(field, inField);
    checkCount(this.intake, known, ++this.#count, inField);
    return this.#count;
  }
}
