import { finishAll, Semaphore } from '../common/concurrency.js';
import { randomId } from '../common/ids.js';
import { totalLength } from '../common/sizes.js';
import { UploadError } from '../common/upload-error.js';
import {
  ACTION_FIELD,
  bareName,
  FILE_FIELD,
  METADATA_FIELD,
  parsePairs,
} from '../common/x5-fields.js';
import type { Delivery } from '../files/delivery.js';
import { FileItem } from '../files/file-item.js';
import { keepTempFiles } from '../files/keep-temp-files.js';
import { Progress } from '../files/progress.js';
import { QuotaShare } from '../files/quota-share.js';
import { CHANGES_AT_ONCE, TempFile } from '../files/temp-file.js';
import { LEFT_OUT } from '../files/upload-events.js';
import { HeadCheck } from '../files/validate-content.js';
import { checkSize, type KnownFacts, ownerIfAny, sizeLimit } from '../files/validation.js';
import { type FilePart, isFilePart, type Part } from '../multipart/form-reader.js';
import { malformedForm } from '../multipart/part-head.js';
import type { IncomingFile } from '../rules/upload-rules.js';
import { describeFile } from './describe-file.js';
import { FormEvents } from './form-events.js';
import { type FormFile, readFormFile } from './form-file.js';
import type { FormRequest } from './form-request.js';
import { FormShare } from './form-share.js';
import { MemoryBudget } from './memory-budget.js';

/** A plain form, or X5's ORAF or OROF: whole files in one request. */
export class FormUpload implements Delivery {
  files: FileItem[] = [];
  readonly sentFields: string[] = [];
  /** Only with a listener, since it makes the reply wait. */
  conclude?: Delivery['conclude'];
  readonly #id = randomId();
  readonly #temps: TempFile[] = [];
  readonly #semaphore = new Semaphore(CHANGES_AT_ONCE);
  readonly #memory = new MemoryBudget();
  readonly #progress: Progress;
  readonly #stopKeeping: () => Promise<void>;
  readonly #contentLength?: number;
  #quota?: FormShare;
  #events?: FormEvents;

  constructor(private readonly request: FormRequest) {
    this.#progress = new Progress(request);
    this.#stopKeeping = keepTempFiles(request.services, this.#id);
    this.#contentLength = Number(request.exchange.req.headers['content-length']) || undefined;
  }

  async receive(first: Part | undefined): Promise<this> {
    try {
      if (first) await this.#startTracking();
      const formFiles = await this.#readParts(first);
      await this.#quota?.trim();
      this.#deliver(formFiles);
      return this;
    } catch (error) {
      const { report, statusOf } = this.request.services;
      this.#events?.endAll({ status: statusOf(error), error });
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
      await finishAll([this.#stopKeeping(), this.#quota?.share.release() ?? Promise.resolve()]);
    }
  }

  async #startTracking(): Promise<void> {
    const { request } = this;
    const share = await QuotaShare.open(request, this.#id, 'form');
    this.#quota = share && new FormShare(share);
    const { events } = request.services;
    if (!events.hasListener) return;
    const formEvents = (this.#events = new FormEvents(events, await ownerIfAny(request)));
    this.conclude = (outcome) => Promise.resolve(formEvents.endAll(outcome));
  }

  async #readParts(first: Part | undefined): Promise<FormFile[]> {
    const formFiles: FormFile[] = [];
    // Metadata follows its file, and must not reach back past one that was left out.
    let latest: FormFile | undefined;
    for (let part = first; part; part = await this.request.next()) {
      if (isFilePart(part)) {
        latest = await this.#readFile(part);
        if (latest) formFiles.push(latest);
      } else if (part.name === ACTION_FIELD) {
        throw malformedForm(`${ACTION_FIELD} must come before the file`);
      } else if (bareName(part.name) === FILE_FIELD) {
        latest = undefined;
      } else if (bareName(part.name) === METADATA_FIELD && latest) {
        latest.metadata = part.value;
      }
    }
    return formFiles;
  }

  async #readFile(part: FilePart): Promise<FormFile | undefined> {
    // An untouched file input, or an empty folder from an older X5.
    if (part.fileName === '' && !(await part.body.hasMore())) return undefined;

    const file = describeFile(this.request, part, randomId());
    this.sentFields.push(file.fieldName);
    this.#events?.start(file);
    const read = await readFormFile(this.request, part, file, (known) =>
      this.#store(part, file, known),
    );
    if (!read) this.#events?.end(file, LEFT_OUT);
    else if (read.content instanceof UploadError)
      this.#events?.end(file, { status: read.content.status, error: read.content });
    return read;
  }

  async #store({ body }: FilePart, file: IncomingFile, known: KnownFacts): Promise<TempFile> {
    const { limits, rules, services, form } = this.request;
    const { storage } = services;
    const head = HeadCheck.for(this.request, known);
    let size = 0;
    const check = async (batch: Buffer[]) => {
      const length = totalLength(batch);
      checkSize(this.request, known, (size += length));
      head?.add(batch);
      await head?.run();
      await this.#quota?.add(length, (this.#contentLength ?? 0) - form.bytesRead, known.name);
      this.#events?.count(file, size);
      this.#progress.throttled(file, form.bytesRead, this.#contentLength);
      return batch;
    };
    async function* source() {
      while (await body.hasMore()) yield check(body.take());
    }
    const maxSize = Math.min(
      sizeLimit(this.request, known),
      this.#contentLength ?? limits.requestSize,
    );
    const held = await this.#memory.holdOrSpill(source(), rules.memoryThreshold ?? 0, (bytes) =>
      storage.writeTemp(this.#id, this.#temps.length + 1, bytes, maxSize),
    );
    const temp = new TempFile(storage, held, size, (change) => this.#semaphore.run(change));
    temp.share = this.#quota?.share;
    this.#temps.push(temp);
    return temp;
  }

  #deliver(formFiles: FormFile[]): void {
    const { request } = this;
    const { separator, compact } = request.rules;
    const last = formFiles.at(-1);
    if (last) this.#progress.now(last.file, request.form.bytesRead, request.form.bytesRead);
    this.files = formFiles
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
