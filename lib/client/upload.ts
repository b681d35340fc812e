import { Control } from './control.js';
import { UploadFailure } from './failure.js';
import { checkFields } from './fields.js';
import { keyName } from './kept-key.js';
import {
  checkOptions,
  type ClientOptions,
  type Item,
  toItem,
  type UploadInput,
} from './options.js';
import { ResumableUpload } from './resumable-upload.js';
import { sendWhole } from './send-whole.js';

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
  checkOptions(options);
  checkFields(options);
  const inputs = Symbol.iterator in files ? [...files] : [files];
  const items = inputs.map((input, index) => toItem(input, index, options.separator));
  const batch = new Batch(options);
  const { signal } = options;
  const cancel = () => batch.cancel();
  if (signal?.aborted) cancel();
  signal?.addEventListener('abort', cancel);
  return {
    done: batch.send(items).finally(() => signal?.removeEventListener('abort', cancel)),
    pause: () => batch.control.pause(),
    resume: () => batch.control.resume(),
    cancel,
  };
}

/** The files of one call to `upload`. */
class Batch {
  readonly control: Control;
  readonly #unfinished = new Set<ResumableUpload>();
  #discarding?: Promise<unknown>;

  constructor(private readonly options: ClientOptions) {
    this.control = new Control(options);
  }

  async send(items: Item[]): Promise<string[]> {
    const { mode, concurrency = 1 } = this.options;
    if (mode === 'ORAF') return [await sendWhole(items, this.options, this.control)];

    const replies: string[] = [];
    const queue = items.values();
    const work = async () => {
      for (const item of queue) replies[item.index] = await this.#sendOne(item);
    };
    const workers = items.slice(0, concurrency).map(work);
    await Promise.allSettled(workers);
    // A program may exit as soon as it hears of the cancel.
    if (this.#discarding) await waitAtMost(CANCEL_WAIT_MS, this.#discarding);
    await Promise.all(workers).catch((error) => {
      if (error instanceof UploadFailure) error.replies = replies;
      throw error;
    });
    return replies;
  }

  cancel(): void {
    this.control.cancel();
    this.#discarding ??= Promise.all([...this.#unfinished].map((file) => file.discard()));
  }

  async #sendOne(item: Item): Promise<string> {
    if (this.options.mode === 'OROF') return sendWhole([item], this.options, this.control);
    const name = keyName(item, this.options);
    // A file that is given twice must not take over its own upload.
    const isTaken = [...this.#unfinished].some((other) => other.keyName === name);
    const file = new ResumableUpload(item, this.options, isTaken ? undefined : name);
    this.#unfinished.add(file);
    const reply = await this.control.run((attempt) => file.send(attempt));
    this.#unfinished.delete(file);
    return reply;
  }
}

function waitAtMost(ms: number, task: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, ms);
    void task.then(() => (clearTimeout(timer), resolve()));
  });
}
