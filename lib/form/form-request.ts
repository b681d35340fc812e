import type { Request } from 'express';
import type { Report } from '../common/upload-error.js';
import type { RequestLimits } from '../rules/limits.js';
import type { RouteRules } from '../rules/route-rules.js';
import type { StateStore } from '../storage/state-store.js';
import type { Storage } from '../storage/storage.js';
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

/** What every request shares. */
export interface Services {
  storage: Storage;
  state: StateStore;
  uploadDir: string;
  expireAfterMs: number;
  /** Whether X5's own fields stay in `req.body`. */
  keepsX5Fields: boolean;
  report: Report;
  /** Turns an error of ours into what the framework's users catch. */
  translate: (error: unknown) => unknown;
  /** The status that the framework answers an error with. */
  statusOf: (error: unknown) => number;
}

/** One multipart request. It fills `req.body` as the parts go by. */
export class UploadRequest {
  /** X5's fields for the file part that came last. */
  itemFields: ItemFields = NO_ITEM_FIELDS;
  #nextItemFields = NO_ITEM_FIELDS;
  readonly #body = new FormBody();

  constructor(
    readonly req: Request,
    readonly form: FormReader,
    readonly rules: RouteRules,
    readonly limits: RequestLimits,
    readonly services: Services,
  ) {
    req.body = this.#body.fields;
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
    }
    return part;
  }
}
