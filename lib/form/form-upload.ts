import { cleanFileName } from '../common/file-names.js';
import { finishAll, Semaphore } from '../common/concurrency.js';
import { randomId } from '../common/ids.js';
import { totalLength } from '../common/sizes.js';
import type { UploadError } from '../common/upload-error.js';
import type { IncomingFile } from '../rules/upload-rules.js';
import { describeFile } from './describe-file.js';
import {
  checkSize,
  validateContent,
  validateName,
  type KnownFacts,
  passesFileFilter,
  sizeLimit,
} from '../files/validation.js';
import type { Delivery } from '../files/delivery.js';
import { FileItem } from '../files/file-item.js';
import { keepTempFiles } from '../files/keep-temp-files.js';
import { logUnusedField, refuseUnusedField } from '../files/unused-fields.js';
import { MemoryBudget } from './memory-budget.js';
import { type FilePart, isFilePart, type Part } from '../multipart/form-reader.js';
import { malformedForm } from '../multipart/part-head.js';
import { Progress } from '../files/progress.js';
import { CHANGES_AT_ONCE, TempFile } from '../files/temp-file.js';
import type { FormRequest } from './form-request.js';
import {
  ACTION_FIELD,
  bareName,
  FILE_FIELD,
  METADATA_FIELD,
  parsePairs,
} from '../common/x5-fields.js';

interface Arrival {
  place: number;
  file: IncomingFile;
  content: TempFile | UploadError;
  exif: string;
  metadata: string;
}

/** A plain form, or X5's ORAF or OROF: whole files in one request. */
export class FormUpload implements Delivery {
  files: FileItem[] = [];
  readonly sentFields: string[] = [];
  readonly #id = randomId();
  readonly #temps: TempFile[] = [];
  readonly #semaphore = new Semaphore(CHANGES_AT_ONCE);
  readonly #memory = new MemoryBudget();
  readonly #progress: Progress;
  readonly #stopKeeping: () => Promise<void>;
  readonly #contentLength?: number;

  constructor(private readonly request: FormRequest) {
    this.#progress = new Progress(request);
    this.#stopKeeping = keepTempFiles(request.services, this.#id);
    this.#contentLength = Number(request.exchange.req.headers['content-length']) || undefined;
  }

  async receive(first: Part | undefined): Promise<this> {
    try {
      this.#deliver(await this.#readParts(first));
      return this;
    } catch (error) {
      const { report } = this.request.services;
      await this.release().catch((failure) => report('Removing refused files failed', failure));
      throw error;
    }
  }

  get places() {
    return this.request.places;
  }

  get isAllSaved(): boolean {
    return this.#temps.every((temp) => temp.isSaved);
  }

  whenIdle(): Promise<void> {
    return finishAll(this.#temps.map((temp) => temp.whenIdle()));
  }

  async release(): Promise<void> {
    try {
      await finishAll(this.#temps.map((temp) => temp.remove()));
    } finally {
      this.#memory.release();
      await this.#stopKeeping();
    }
  }

  async #readParts(first: Part | undefined): Promise<Arrival[]> {
    const arrivals: Arrival[] = [];
    // Metadata follows its file, and must not reach back past one that was left out.
    let latest: Arrival | undefined;
    for (let part = first; part; part = await this.request.next()) {
      if (isFilePart(part)) {
        latest = await this.#readFile(part);
        if (latest) arrivals.push(latest);
      } else if (part.name === ACTION_FIELD) {
        throw malformedForm(`${ACTION_FIELD} must come before the file`);
      } else if (bareName(part.name) === FILE_FIELD) {
        latest = undefined;
      } else if (bareName(part.name) === METADATA_FIELD && latest) {
        latest.metadata = part.value;
      }
    }
    return arrivals;
  }

  async #readFile(part: FilePart): Promise<Arrival | undefined> {
    const { request } = this;
    const { exchange, rules, itemFields } = request;
    // An untouched file input, or an empty folder from an older X5.
    if (part.fileName === '' && !(await part.body.hasMore())) return undefined;

    const file = describeFile(request, part);
    const known = { name: cleanFileName(part.fileName), field: file.fieldName };
    const place = request.counter.add(known);
    this.sentFields.push(file.fieldName);
    if (!(await passesFileFilter(request, file, part)))
      return part.body.drain().then(() => undefined);
    (request.form.isFromX5 ? refuseUnusedField : logUnusedField)(request, known);

    let content: Arrival['content'] | undefined = validateName(request, known);
    if (content) {
      await part.body.drain();
    } else {
      await rules.beforeUpload?.(file, exchange.appRequest);
      const temp = await this.#store(part, file, known);
      const refusal = await validateContent(request, known, temp.sample(file.extension));
      if (refusal) await temp.discard();
      content = refusal ?? temp;
    }
    return { place, file, content, exif: itemFields.exif, metadata: '' };
  }

  async #store({ body }: FilePart, file: IncomingFile, known: KnownFacts): Promise<TempFile> {
    const { limits, rules, services, form } = this.request;
    const { storage } = services;
    let size = 0;
    const count = (batch: Buffer[]) => {
      checkSize(this.request, known, (size += totalLength(batch)));
      this.#progress.throttled(file, form.bytesRead, this.#contentLength);
      return batch;
    };
    async function* source() {
      while (await body.hasMore()) yield count(body.take());
    }
    const maxSize = Math.min(
      sizeLimit(this.request, known),
      this.#contentLength ?? limits.requestSize,
    );
    const held = await this.#memory.holdOrSpill(source(), rules.memoryThreshold ?? 0, (bytes) =>
      storage.writeTemp(this.#id, this.#temps.length + 1, bytes, maxSize),
    );
    const temp = new TempFile(storage, held, size, (change) => this.#semaphore.run(change));
    this.#temps.push(temp);
    return temp;
  }

  #deliver(arrivals: Arrival[]): void {
    const { request } = this;
    const { separator, compact } = request.rules;
    const last = arrivals.at(-1);
    if (last) this.#progress.now(last.file, request.form.bytesRead, request.form.bytesRead);
    this.files = arrivals
      .map(({ place, file, content, exif, metadata }) => {
        const pairs = {
          exif: parsePairs(exif, separator),
          metadata: parsePairs(metadata, separator),
        };
        const item = new FileItem(request, { ...file, ...pairs }, content);
        request.places.set(item, place);
        return item;
      })
      .filter((item) => !(compact && item.rejection));
  }
}
