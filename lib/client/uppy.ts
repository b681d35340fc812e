import { parseObject, UploadFailure } from './failure.js';
import { checkFields } from './fields.js';
import { keyStoreOf } from './kept-key.js';
import { checkOptions, type ClientOptions, type KeyStore, type UploadInput } from './options.js';
import { upload, type Upload } from './upload.js';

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

/** A file from the moment that Uppy hands it over until it is uploaded, has failed or is removed. */
interface Job {
  task?: Upload;
  /** The try before, which holds the file's bytes until this one has begun. */
  failedTask?: Upload;
  isRunning: boolean;
  ended: Promise<void>;
  end(): void;
}

/**
 * Makes this client the uploader of an Uppy instance, in place of a plugin such as Tus.
 * The handler's reply is `response.body` of `upload-success`, parsed if it is a JSON object or list.
 */
export function uploadWithUppy(uppy: Uppy, options: UppyOptions): void {
  checkOptions(options);
  checkFields(options);
  if (options.mode === 'ORAF')
    throw new TypeError('Uppy handles each file by itself, so mode must be EXTS or OROF.');
  const queue = new UppyQueue(uppy, options);
  uppy.setState({ capabilities: { ...uppy.getState().capabilities, resumableUploads: true } });
  uppy.addUploader((ids) => queue.upload(ids));
  for (const event of ['upload-pause', 'pause-all', 'resume-all'])
    uppy.on(event, () => queue.schedule());
  uppy.on('resume-all', () => queue.restoreErrors());
  // Not `file-removed`, since `uppy.clear()` removes files without it.
  uppy.on('state-update', () => queue.cancelRemoved());
}

class UppyQueue {
  readonly #jobs = new Map<string, Job>();
  /** The server keeps these files' bytes for a retry, until the user removes them. */
  readonly #failed = new Map<string, { task?: Upload; error: Error }>();

  constructor(
    private readonly uppy: Uppy,
    private readonly options: UppyOptions,
  ) {}

  async upload(ids: string[]): Promise<void> {
    const files = ids
      .flatMap((id) => this.uppy.getFile(id) ?? [])
      .filter(
        ({ id, error, progress }) => !error && !progress.uploadComplete && !this.#jobs.has(id),
      );
    for (const file of files) this.#add(file);
    this.uppy.emit('upload-start', files);
    this.schedule();
    // Uppy then calls each file without an error a success, even one whose retry is under way.
    for (let open; (open = ids.flatMap((id) => this.#jobs.get(id)?.ended ?? [])).length > 0;)
      await Promise.all(open);
  }

  /** Runs as many files as `concurrency` allows. A paused file gives its place to the next. */
  schedule(): void {
    const { concurrency = 1 } = this.options;
    let running = 0;
    for (const [id, job] of this.#jobs) {
      if (this.uppy.getFile(id)?.isPaused) {
        job.isRunning = false;
        job.task?.pause();
      }
      if (job.isRunning) running++;
    }
    for (const [id, job] of this.#jobs) {
      const file = this.uppy.getFile(id);
      if (running >= concurrency) return;
      if (!file || file.isPaused || job.isRunning) continue;
      job.isRunning = true;
      running++;
      if (job.task) job.task.resume();
      else void this.#run(file, job).finally(() => this.schedule());
    }
  }

  /** Uppy's `resumeAll` clears errors without a retry, and would report those files as uploaded. */
  restoreErrors(): void {
    for (const [id, { error }] of this.#failed)
      this.uppy.setFileState(id, { error: error.message });
  }

  cancelRemoved(): void {
    const removed = [...this.#jobs, ...this.#failed].filter(([id]) => !this.uppy.getFile(id));
    for (const [id, job] of removed) {
      (job.task ?? (job as Job).failedTask)?.cancel();
      this.#failed.delete(id);
      this.#end(id);
    }
    if (removed.length > 0) this.schedule();
  }

  #add({ id, data }: UppyFile): void {
    const failedTask = this.#failed.get(id)?.task;
    // A Blob has no date, so no key was kept by which a retry could use its bytes.
    if (!('lastModified' in Object(data))) failedTask?.cancel();
    this.#failed.delete(id);
    let end!: () => void;
    const ended = new Promise<void>((resolve) => (end = resolve));
    this.#jobs.set(id, { failedTask, isRunning: false, ended, end });
  }

  #end(id: string): void {
    this.#jobs.get(id)?.end();
    this.#jobs.delete(id);
  }

  async #run(file: UppyFile, job: Job): Promise<void> {
    const { uppy } = this;
    const { id } = file;
    // A file that was removed and added again has the same id, and another job.
    const isCurrent = () => this.#jobs.get(id) === job;
    const onProgress: ClientOptions['onProgress'] = ({ bytes, total }) => {
      if (isCurrent())
        uppy.emit('upload-progress', uppy.getFile(id), { bytesUploaded: bytes, bytesTotal: total });
    };
    let reply: string;
    try {
      job.task = upload(inputOf(file), {
        ...this.options,
        onProgress,
        keyStore: keyStoreFor(id, this.options),
      });
      reply = (await job.task.done).join();
    } catch (cause) {
      if (!isCurrent()) return;
      const error = cause instanceof Error ? cause : new Error(String(cause));
      this.#end(id);
      this.#failed.set(id, { task: job.task, error });
      return uppy.emit('upload-error', uppy.getFile(id), error, responseOf(error));
    }
    if (!isCurrent()) return;
    this.#end(id);
    uppy.emit('upload-success', uppy.getFile(id), {
      status: 200,
      body: parseObject(reply) ?? reply,
    });
  }
}

/** `meta.name` can be edited, so two files could otherwise share a key, and be joined into one. */
function keyStoreFor(id: string, options: UppyOptions): KeyStore {
  return {
    getItem: (name) => keyStoreOf(options)?.getItem(`${name}:${id}`) ?? null,
    setItem: (name, key) => keyStoreOf(options)?.setItem(`${name}:${id}`, key),
    removeItem: (name) => keyStoreOf(options)?.removeItem(`${name}:${id}`),
  };
}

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
