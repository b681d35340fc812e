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
import { type ChangeGuard, CHANGES_AT_ONCE, TempFile } from '../files/temp-file.js';
import { LEFT_OUT } from '../files/upload-events.js';
import { HeadCheck } from '../files/validate-content.js';
import { checkSize, type KnownFacts, ownerIfAny, sizeLimit } from '../files/validation.js';
import { type FilePart, isFilePart, type FormPart } from '../multipart/form-reader.js';
import type { PartBody } from '../multipart/part-body.js';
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

  async receive(first: FormPart | undefined): Promise<this> {
    try {
      if (first) await this.#startTracking();
      const formFiles = await this.#readParts(first);
      if (this.#quota) await this.#quota.trim();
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
      const stopping = this.#stopKeeping();
      await (this.#quota ? finishAll([stopping, this.#quota.share.release()]) : stopping);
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

  async #readParts(first: FormPart | undefined): Promise<FormFile[]> {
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
    const { limits, rules, services } = this.request;
    const { storage } = services;
    const maxSize = Math.min(
      sizeLimit(this.request, known),
      this.#contentLength ?? limits.requestSize,
    );
    const source = this.#checkedBytes(body, file, known);
    const held = await this.#memory.holdOrSpill(source, rules.memoryThreshold ?? 0, (bytes) =>
      storage.writeTemp(this.#id, this.#temps.length + 1, bytes, maxSize),
    );
    const guard: ChangeGuard = (change) => this.#semaphore.run(change);
    const temp = new TempFile(storage, held, body.bytesTaken, guard, { share: this.#quota?.share });
    this.#temps.push(temp);
    return temp;
  }

  async *#checkedBytes(body: PartBody, file: IncomingFile, known: KnownFacts) {
    const { request } = this;
    const head = HeadCheck.for(request, known);
    while (await body.hasMore()) {
      const batch = body.take();
      checkSize(request, known, body.bytesTaken);
      head?.add(batch);
      if (head) await head.run();
      if (this.#quota) {
        const unread = (this.#contentLength ?? 0) - request.form.bytesRead;
        await this.#quota.add(totalLength(batch), unread, known.name);
      }
      this.#events?.count(file, body.bytesTaken);
      this.#progress.throttled(file, request.form.bytesRead, this.#contentLength);
      yield batch;
    }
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
