import { cancelled, UploadFailure } from './failure.js';
import {
  checkClientOptions,
  type ClientOptions,
  type Item,
  listOf,
  toItem,
  type UploadInput,
} from './options.js';
import { type Job, Queue } from './queue.js';
import { waitAtMost } from './timers.js';

const CANCEL_WAIT_MS = 2000;

export interface Upload {
  /**
   * The handler's replies: one for ORAF, else one a file, in the order given. The first failure
   * stops the other files, and rejects it.
   */
  done: Promise<string[]>;
  /** EXTS later goes on from the last whole block or part; ORAF and OROF start their request again. */
  pause(): void;
  resume(): void;
  /** Stops, and has the server free the bytes of unfinished files. It works after a failure too. */
  cancel(): void;
}

/** Starts uploading the files. */
export function upload(files: UploadInput | Iterable<UploadInput>, options: ClientOptions): Upload {
  checkClientOptions(options);
  const items = listOf(files).map((input, index) => toItem(input, index, options.separator));
  const batch = new Batch(items, options);
  const { signal } = options;
  const cancel = () => batch.cancel();
  if (signal?.aborted) cancel();
  signal?.addEventListener('abort', cancel);
  return {
    done: batch.send().finally(() => signal?.removeEventListener('abort', cancel)),
    pause: () => batch.pause(),
    resume: () => batch.resume(),
    cancel,
  };
}

/** The files of one call to `upload`, which succeed or stop together. */
class Batch {
  readonly #queue: Queue;
  readonly #jobs: Job[];
  #unfinished: number;
  /** Why the upload is over: it was cancelled, or a file has failed for good. */
  #ending?: { cause: unknown };
  #discarding?: Promise<void>;
  #onOver = () => {};

  constructor(items: Item[], options: ClientOptions) {
    this.#queue = new Queue(options, {
      onProgress: (_job, { index, file }, bytes) =>
        options.onProgress?.({ index, bytes, total: file.size }),
      onChange: (jobs) => this.#noteChange(jobs),
    });
    const groups = options.mode === 'ORAF' ? [items] : items.map((item) => [item]);
    this.#jobs = groups.map((group) => this.#queue.create(group));
    this.#unfinished = groups.length;
  }

  async send(): Promise<string[]> {
    await new Promise<void>((resolve) => {
      this.#onOver = resolve;
      this.resume();
      this.#noteChange([]);
    });
    const replies: string[] = [];
    for (const [index, { reply }] of this.#jobs.entries())
      if (reply !== undefined) replies[index] = reply;
    if (!this.#ending || this.#unfinished === 0) return replies;

    // A program may exit as soon as it hears of the cancel.
    if (this.#discarding) await waitAtMost(CANCEL_WAIT_MS, this.#discarding);
    const { cause } = this.#ending;
    if (cause instanceof UploadFailure) cause.replies = replies;
    throw cause;
  }

  pause(): void {
    this.#queue.pause(this.#jobs);
  }

  resume(): void {
    if (!this.#ending) this.#queue.resume(this.#jobs);
  }

  cancel(): void {
    this.#ending ??= { cause: cancelled() };
    this.#discarding ??= this.#queue.cancel(this.#jobs);
  }

  #noteChange(jobs: Job[]): void {
    this.#unfinished -= jobs.filter(({ status }) => status === 'done').length;
    const failed = jobs.find(({ status }) => status === 'failed');
    if (failed) {
      this.#ending ??= { cause: failed.failure };
      this.pause();
    }
    if (this.#unfinished === 0 || (this.#ending && this.#queue.isIdle)) this.#onOver();
  }
}
