// eslint-disable-next-line @typescript-eslint/triple-slash-reference -- the package has no types
/// <reference path="./append-field.d.ts" />
import appendField from 'append-field';
import { UploadError } from '../common/upload-error.js';
import { malformedForm } from '../multipart/part-head.js';

const MAX_ARRAY_SLOTS = 1_000_000;

/** Builds `req.body` as multer does: `a[b]` nests, and a repeated name makes an array. */
export class FormBody {
  readonly fields = Object.create(null) as Record<string, unknown>;
  readonly #arrayLengths = new Map<string, number>();
  #slots = 0;

  add(name: string, value: string): void {
    this.#countSlots(name);
    try {
      appendField(this.fields, name, value);
    } catch {
      throw malformedForm(`the field name "${name}" cannot be used`);
    }
  }

  /** `a[99999]` costs a few bytes to send, and a long array to whoever validates it. */
  #countSlots(name: string): void {
    for (const { 1: digits, index } of name.matchAll(/\[(\d+)\]/g)) {
      const array = name.slice(0, index);
      const known = this.#arrayLengths.get(array) ?? 0;
      const length = Math.max(known, Number(digits) + 1);
      this.#arrayLengths.set(array, length);
      this.#slots += length - known;
      if (this.#slots > MAX_ARRAY_SLOTS) {
        const message = `The form's arrays are over the limit of ${MAX_ARRAY_SLOTS} elements.`;
        throw new UploadError('FIELD_LIMIT', message, undefined, { limit: MAX_ARRAY_SLOTS });
      }
    }
  }
}
