import { cancelled, parseObject, toError, UploadFailure } from './failure.js';
import {
  checkClientOptions,
  type ClientOptions,
  type Item,
  toItem,
  type UploadInput,
} from './options.js';
import { type Job, Queue } from './queue.js';

/** What we use of an Uppy instance, so that the client need not import Uppy. */
interface Uppy {
  addUploader(uploader: (ids: string[]) => Promise<void>): void;
  getFile(id: string): UppyFile | undefined;
  setFileState(id: string, state: object): void;
  getState(): { capabilities: object };
  setState(state: object): void;
  on(event: string, listener: () => void): unknown;
  emit(event: string, ...details: unknown[]): void;
}

interface UppyFile {
  id: string;
  name?: string;
  data?: unknown;
  meta: object;
  error?: string | null;
  isPaused?: boolean;
  progress: { uploadComplete?: boolean };
}

type UppyOptions = Omit<ClientOptions, 'onProgress'>;

/**
 * Makes this client the uploader of an Uppy instance, in place of a plugin such as Tus.
 * The handler's reply is `response.body` of `upload-success`, parsed if it is a JSON object or list.
 */
export function uploadWithUppy(uppy: Uppy, options: UppyOptions): void {
  checkClientOptions(options);
  if (options.mode === 'ORAF')
    throw new TypeError('Uppy handles each file by itself, so mode must be EXTS or OROF.');
  const queue = new UppyQueue(uppy, options);
  uppy.setState({ capabilities: { ...uppy.getState().capabilities, resumableUploads: true } });
  uppy.addUploader((ids) => queue.upload(ids));
  for (const event of ['upload-pause', 'pause-all', 'resume-all'])
    uppy.on(event, () => queue.followPauses());
  uppy.on('resume-all', () => queue.restoreErrors());
  // Not `file-removed`, since `uppy.clear()` removes files without it.
  uppy.on('state-update', () => queue.cancelRemoved());
  options.signal?.addEventListener('abort', () => queue.cancelAll());
}

/** Keeps a queue and an Uppy instance in step. */
class UppyQueue {
  readonly #queue: Queue;
  /** By Uppy's id. A failed job stays, with its bytes on the server, until it is retried or removed. */
  readonly #jobs = new Map<string, Job>();
  readonly #ids = new WeakMap<Job, string>();
  readonly #errors = new Map<string, Error>();
  readonly #waiters: (() => void)[] = [];

  constructor(
    private readonly uppy: Uppy,
    private readonly options: UppyOptions,
  ) {
    this.#queue = new Queue(options, {
      onProgress: (job, _item, bytes) => this.#reportProgress(job, bytes),
      onChange: (jobs) => jobs.forEach((job) => this.#reportEnd(job)),
    });
  }

  async upload(ids: string[]): Promise<void> {
    const files = ids
      .flatMap((id) => this.uppy.getFile(id) ?? [])
      .filter(({ id, error, progress }) => !error && !progress.uploadComplete && !this.#isOpen(id));
    for (const { id } of files) this.#errors.delete(id);
    this.uppy.emit('upload-start', files);
    for (const { id } of files) this.#add(id);
    this.followPauses();
    // Uppy then calls each file without an error a success, even one whose retry is under way.
    while (ids.some((id) => this.#isOpen(id)))
      await new Promise<void>((resolve) => this.#waiters.push(resolve));
  }

  followPauses(): void {
    const jobsWith = (isPaused: boolean) =>
      [...this.#jobs].flatMap(([id, job]) =>
        !!this.uppy.getFile(id)?.isPaused === isPaused ? job : [],
      );
    this.#queue.pause(jobsWith(true));
    this.#queue.resume(jobsWith(false));
  }

  /** Uppy's `resumeAll` clears errors without a retry, and would report those files as uploaded. */
  restoreErrors(): void {
    for (const [id, { message }] of this.#errors) this.uppy.setFileState(id, { error: message });
  }

  cancelRemoved(): void {
    const isRemoved = (id: string) => !this.uppy.getFile(id);
    for (const id of [...this.#errors.keys()].filter(isRemoved)) this.#errors.delete(id);
    this.#cancel([...this.#jobs.keys()].filter(isRemoved));
  }

  cancelAll(): void {
    void this.#queue.cancel(this.#jobs.values());
  }

  #isOpen(id: string): boolean {
    return (this.#jobs.get(id)?.status ?? 'failed') !== 'failed';
  }

  #add(id: string): void {
    const file = this.uppy.getFile(id);
    if (!file) return;
    try {
      if (this.options.signal?.aborted) throw cancelled();
      const item = toItem(inputOf(file), 0, this.options.separator);
      const failed = this.#jobs.get(id);
      if (failed && isSameFile(failed.items[0]!, item)) {
        failed.items[0]!.metadata = item.metadata;
        return this.#queue.retry([failed]);
      }
      // A plugin or the user has changed the file or its name, so the first try's bytes are of no use.
      this.#cancel([id]);
      // `meta.name` can be edited, so without the id two files could share a key, and be joined.
      const job = this.#queue.create([item], `:${id}`);
      this.#jobs.set(id, job);
      this.#ids.set(job, id);
    } catch (cause) {
      this.#fail(id, toError(cause));
    }
  }

  /** Uppy hears nothing of these jobs any more. */
  #cancel(ids: string[]): void {
    const jobs = ids.flatMap((id) => this.#jobs.get(id) ?? []);
    for (const id of ids) this.#jobs.delete(id);
    void this.#queue.cancel(jobs);
  }

  #reportEnd(job: Job): void {
    const { status, reply = '' } = job;
    if (!['done', 'failed', 'cancelled'].includes(status)) return;
    for (const wake of this.#waiters.splice(0)) wake();
    const id = this.#idOf(job);
    if (id === undefined) return;
    if (status === 'failed') return this.#fail(id, toError(job.failure));
    this.#jobs.delete(id);
    if (status === 'cancelled') return this.#fail(id, cancelled());
    const response = { status: 200, body: parseObject(reply) ?? reply };
    this.uppy.emit('upload-success', this.uppy.getFile(id), response);
  }

  #fail(id: string, error: Error): void {
    this.#errors.set(id, error);
    this.uppy.emit('upload-error', this.uppy.getFile(id), error, responseOf(error));
  }

  #reportProgress(job: Job, bytesUploaded: number): void {
    const id = this.#idOf(job);
    const progress = { bytesUploaded, bytesTotal: job.size };
    if (id !== undefined) this.uppy.emit('upload-progress', this.uppy.getFile(id), progress);
  }

  /** A file that was removed and added again has the same id, and another job. */
  #idOf(job: Job): string | undefined {
    const id = this.#ids.get(job)!;
    return this.#jobs.get(id) === job ? id : undefined;
  }
}

const isSameFile = (first: Item, second: Item) =>
  first.file === second.file && first.name === second.name && first.folder === second.folder;

function inputOf(file: UppyFile): UploadInput {
  if (!(file.data instanceof Blob))
    throw new TypeError(`"${file.name}" is not on this device, so it cannot be uploaded.`);
  const {
    name = file.name,
    relativePath,
    ...meta
  } = file.meta as Record<string, string | undefined>;
  const entries = Object.entries(meta).filter(
    ([key, value]) =>
      !['type', 'absolutePath'].includes(key) && value !== undefined && value !== null,
  );
  return {
    file: file.data,
    name,
    folder: relativePath?.split('/').filter(Boolean).slice(0, -1).join('/'),
    metadata: Object.fromEntries(entries.map(([key, value]) => [key, toText(value)])),
  };
}

const toText = (value: unknown) => (typeof value === 'string' ? value : JSON.stringify(value));

function responseOf(error: Error) {
  if (!(error instanceof UploadFailure) || error.status === 0) return undefined;
  return { status: error.status, body: { message: error.message, code: error.code } };
}
