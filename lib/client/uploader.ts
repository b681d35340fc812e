import { toError, type UploadFailure } from './failure.js';
import {
  checkClientOptions,
  type ClientOptions,
  listOf,
  toItem,
  type UploadInput,
} from './options.js';
import { type Job, Queue, type UploadStatus } from './queue.js';

export type UploaderOptions = Omit<ClientOptions, 'mode' | 'signal' | 'onProgress'>;

/** One file of an `Uploader` at one moment. A change makes a new object. */
export interface UploaderFile {
  readonly id: string;
  readonly name: string;
  readonly size: number;
  /** How many have been sent. */
  readonly bytes: number;
  readonly status: UploadStatus;
  /** The handler's reply, once the file is `done`. */
  readonly reply: string | undefined;
  /** Why it has `failed`: an `UploadFailure`, or the error that your `headers` function threw. */
  readonly failure: (Error & Partial<Omit<UploadFailure, keyof Error>>) | undefined;
}

const NOT_TAKEN = {
  mode: 'it always sends resumably',
  signal: 'call cancel()',
  onProgress: 'call subscribe()',
};

/** A queue of files, each of which pauses, fails, is retried or is cancelled by itself. */
export class Uploader {
  readonly #queue: Queue;
  readonly #separator?: string;
  readonly #jobs = new Map<string, Job>();
  readonly #shown = new Map<Job, UploaderFile>();
  readonly #listeners = new Set<() => void>();
  #files?: readonly UploaderFile[];
  #added = 0;

  constructor(options: UploaderOptions) {
    checkClientOptions(options);
    for (const [name, advice] of Object.entries(NOT_TAKEN)) {
      if ((options as Record<string, unknown>)[name] !== undefined)
        throw new TypeError(`Uploader takes no ${name}: ${advice}.`);
    }
    const { concurrency = 'auto', blockSize = 'auto' } = options;
    this.#separator = options.separator;
    this.#queue = new Queue(
      { ...options, concurrency, blockSize },
      {
        onProgress: (job, _item, bytes) => this.#update([job], bytes),
        onChange: (jobs) => this.#update(jobs),
      },
    );
  }

  /** In the order added. It is the same list until something changes, and then a new one. */
  get files(): readonly UploaderFile[] {
    return (this.#files ??= [...this.#shown.values()]);
  }

  /** Calls `listener` after each change of `files`. Gives the function that unsubscribes. */
  readonly subscribe = (listener: () => void): (() => void) => {
    // A wrapper, so that a function that subscribes twice also unsubscribes twice.
    const subscription = () => listener();
    this.#listeners.add(subscription);
    return () => void this.#listeners.delete(subscription);
  };

  /** Starts the files, and gives their ids. */
  add(files: UploadInput | Iterable<UploadInput> | null | undefined): string[] {
    const items = listOf(files ?? []).map((input) => toItem(input, this.#added++, this.#separator));
    const ids = items.map((item) => {
      const id = `file-${item.index + 1}`;
      const job = this.#queue.create([item]);
      const { name } = item;
      const { size, status, reply } = job;
      this.#jobs.set(id, job);
      this.#shown.set(job, { id, name, size, bytes: 0, status, reply, failure: undefined });
      return id;
    });
    this.#queue.resume(ids.flatMap((id) => this.#select(id)));
    return ids;
  }

  /** One file, or all. A paused file gives its place to the next. */
  pause(id?: string): void {
    this.#queue.pause(this.#select(id));
  }

  resume(id?: string): void {
    this.#queue.resume(this.#select(id));
  }

  /** One file that has failed, or all that have. Each goes on from what the server holds. */
  retry(id?: string): void {
    this.#queue.retry(this.#select(id));
  }

  /** One unfinished file, or all. The server frees their bytes. */
  cancel(id?: string): void {
    void this.#queue.cancel(this.#select(id));
  }

  /** Cancels the file if it is unfinished, and takes it off the list. */
  remove(id: string): void {
    const job = this.#jobs.get(id);
    if (!job) return;
    this.#jobs.delete(id);
    this.#shown.delete(job);
    this.#files = undefined;
    void this.#queue.cancel([job]);
    this.#notify();
  }

  /** Gives `files` once none is waiting or uploading. It never rejects. */
  settled(): Promise<readonly UploaderFile[]> {
    return new Promise((resolve) => {
      const check = () => {
        for (const { status } of this.#jobs.values())
          if (status === 'waiting' || status === 'uploading') return;
        unsubscribe();
        resolve(this.files);
      };
      const unsubscribe = this.subscribe(check);
      check();
    });
  }

  #select(id?: string): Job[] {
    return id === undefined ? [...this.#jobs.values()] : [this.#jobs.get(id) ?? []].flat();
  }

  #update(jobs: Job[], sent?: number): void {
    let hasChanged = false;
    for (const job of jobs) {
      const shown = this.#shown.get(job);
      if (!shown) continue;
      const { status, reply } = job;
      const bytes = status === 'done' ? shown.size : (sent ?? shown.bytes);
      if (status === shown.status && bytes === shown.bytes) continue;
      const failure = status === 'failed' ? toError(job.failure) : undefined;
      this.#shown.set(job, { ...shown, status, bytes, reply, failure });
      this.#files = undefined;
      hasChanged = true;
    }
    if (hasChanged) this.#notify();
  }

  #notify(): void {
    for (const listener of [...this.#listeners]) {
      try {
        if (this.#listeners.has(listener)) listener();
      } catch (error) {
        // A fault in the page's view must not fail an upload, nor keep others from hearing of it.
        (globalThis.reportError ?? console.error)(error);
      }
    }
  }
}
