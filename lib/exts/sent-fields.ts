import { digestId } from '../common/ids.js';
import { bareName, isX5Field, METADATA_FIELD } from '../common/x5-fields.js';
import { isFilePart, type FormPart } from '../multipart/form-reader.js';
import type { RequestDigests } from '../resumable/upload-record.js';
import { DIRECT_FIELD } from './action.js';

const digestOf = (value: unknown) => digestId(JSON.stringify(value));

/**
 * What a request tells its handler beside the bytes. A client keeps one key for a file, whatever it
 * sends the file for, so only this can tell a retry from another use of the same file.
 */
export class SentFields {
  asksForDirect = false;
  readonly #texts = new Map<string, string[]>();
  readonly #item = { field: '', name: '', metadata: '' };

  /** Takes each part of the form. X5's ids are left out, since they change with a reload. */
  add(part: FormPart): void {
    const { name } = part;
    if (isFilePart(part)) Object.assign(this.#item, { field: name, name: part.fileName });
    else if (name === DIRECT_FIELD) this.asksForDirect = true;
    else if (bareName(name) === METADATA_FIELD) this.#item.metadata = part.value;
    else if (this.#texts.has(name)) this.#texts.get(name)?.push(part.value);
    else if (!isX5Field(name)) this.#texts.set(name, [part.value]);
  }

  digests(): Required<RequestDigests> {
    const fields = [...this.#texts].map(([name, values]) => [digestId(name), digestOf(values)]);
    const item = digestOf(this.#item);
    return { fields: Object.fromEntries(fields) as Record<string, string>, item };
  }

  /** Whether a text field had another value there. An earlier request need not bring every field. */
  contradicts({ fields = {} }: RequestDigests): boolean {
    const ours = Object.entries(this.digests().fields);
    return ours.some(([name, values]) => (fields[name] ?? values) !== values);
  }

  /** Whether a last request is that one again. A receipt that 0.3 wrote answers any. */
  repeats({ fields, item }: RequestDigests): boolean {
    if (!fields) return true;
    const ours = this.digests();
    const listOf = (digests: object) => String(Object.entries(digests).sort());
    return ours.item === item && listOf(ours.fields) === listOf(fields);
  }
}
