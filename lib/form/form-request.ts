import type { FileItem } from '../files/file-item.js';
import { FileTally } from '../files/file-tally.js';
import { ticketFieldOf } from '../files/listed-tickets.js';
import type { Intake, Services } from '../files/intake.js';
import type { Exchange } from '../http/exchange.js';
import type { RequestLimits } from '../rules/limits.js';
import type { RouteRules } from '../rules/route-rules.js';
import { FormBody } from './form-body.js';
import { isFilePart, type FormReader, type Part } from '../multipart/form-reader.js';
import {
  bareName,
  FILE_FIELD,
  isX5Field,
  NO_ITEM_FIELDS,
  withItemField,
  type ItemFields,
} from '../common/x5-fields.js';

/** One multipart request. It fills `req.body` as the parts go by. */
export class FormRequest implements Intake {
  /** X5's fields for the file part that came last. */
  itemFields: ItemFields = NO_ITEM_FIELDS;
  #nextItemFields = NO_ITEM_FIELDS;
  readonly tally = new FileTally(this);
  /** Where each file and each ticket came. */
  readonly places = new Map<FileItem | string, number>();
  readonly #body = new FormBody();

  readonly exchange: Exchange;
  readonly rules: RouteRules;
  readonly limits: RequestLimits;
  readonly services: Services;

  constructor(
    intake: Intake,
    readonly form: FormReader,
  ) {
    ({
      exchange: this.exchange,
      rules: this.rules,
      limits: this.limits,
      services: this.services,
    } = intake);
    this.exchange.appRequest.body = this.#body.fields;
  }

  async next(): Promise<Part | undefined> {
    const part = await this.form.next();
    if (!part) return undefined;
    if (isFilePart(part) || bareName(part.name) === FILE_FIELD) {
      this.itemFields = this.#nextItemFields;
      this.#nextItemFields = NO_ITEM_FIELDS;
    }
    if (!isFilePart(part)) {
      this.#nextItemFields = withItemField(this.#nextItemFields, part.name, part.value);
      if (this.services.keepsX5Fields || !isX5Field(part.name))
        this.#body.add(part.name, part.value);
      const field = ticketFieldOf(this.rules, part.name);
      if (field && part.value) this.places.set(part.value, this.tally.add({ field }));
    }
    return part;
  }
}
