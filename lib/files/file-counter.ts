import { fieldAmong } from '../common/x5-fields.js';
import { checkCount, type KnownFacts } from './validation.js';
import type { DeliveryContext } from './upload-context.js';

/** Counts a request's files and tickets against the limits of the request and of each field. */
export class FileCounter {
  #count = 0;
  readonly #countByField = new Map<string, number>();

  constructor(private readonly context: DeliveryContext) {}

  /** Gives the file's place in the request, from 1. */
  add(known: KnownFacts): number {
    const field = fieldAmong(this.context.rules.fields, known.field ?? '');
    const inField = (this.#countByField.get(field) ?? 0) + 1;
    this.#countByField.set(field, inField);
    checkCount(this.context, known, ++this.#count, inField);
    return this.#count;
  }
}
