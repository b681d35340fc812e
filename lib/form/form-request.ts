import type { FileItem } from '../files/file-item.js';
import { FileCounter } from '../files/file-counter.js';
import { isFilePondText, ticketFieldOf } from '../files/listed-tickets.js';
import type { UploadContext, Services } from '../files/upload-context.js';
import type { Exchange } from '../http/exchange.js';
import type { RequestLimits } from '../rules/limits.js';
import type { RouteRules } from '../rules/route-rules.js';
import { FormBody } from './form-body.js';
import { isFilePart, type FormReader, type FormPart } from '../multipart/form-reader.js';
import {
  bareName,
  FILE_FIELD,
  isX5Field,
  NO_ITEM_FIELDS,
  withItemField,
  type ItemFields,
} from '../common/x5-fields.js';

/** One multipart request. It fills `req.body` as the parts go by. */
export class FormRequest implements UploadContext {
  /** X5's fields for the file part that came last. */
  itemFields: ItemFields = NO_ITEM_FIELDS;
  #nextItemFields = NO_ITEM_FIELDS;
  readonly counter = new FileCounter(this);
  /** Where each file and each ticket came. */
  readonly places = new Map<FileItem | string, number>();
  readonly #body = new FormBody();

  readonly exchange: Exchange;
  readonly rules: RouteRules;
  readonly limits: RequestLimits;
  readonly services: Services;

  constructor(
    context: UploadContext,
    readonly form: FormReader,
  ) {
    ({
      exchange: this.exchange,
      rules: this.rules,
      limits: this.limits,
      services: this.services,
    } = context);
    this.exchange.appRequest.body = this.#body.fields;
  }

  async next(): Promise<FormPart | undefined> {
    const part = await this.form.next();
    if (!part) return undefined;
    if (isFilePart(part) || bareName(part.name) === FILE_FIELD) {
      this.itemFields = this.#nextItemFields;
      this.#nextItemFields = NO_ITEM_FIELDS;
    }
    if (!isFilePart(part)) this.#addField(part.name, part.value);
    return part;
  }

  #addField(name: string, value: string): void {
    const { rules, services } = this;
    this.#nextItemFields = withItemField(this.#nextItemFields, name, value);
    // Swagger UI sends a file picker that was left empty as empty text.
    if (value === '' && rules.fields?.has(bareName(name))) return;
    if (services.keepsX5Fields || !isX5Field(name)) this.#body.add(name, value);
    const field = ticketFieldOf(rules, name);
    if (field && value && !isFilePondText(value))
      this.places.set(value, this.counter.add({ field }));
  }
}
