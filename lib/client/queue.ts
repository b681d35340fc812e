import { Endpoint } from './endpoint.js';
import { UploadFailure } from './failure.js';
import { FormUpload } from './form-upload.js';
import { keyName } from './kept-key.js';
import type { ClientOptions, Item } from './options.js';
import { ResumableUpload } from './resumable-upload.js';
import { Run, type Transfer } from './run.js';
import { Slots } from './slots.js';

export type UploadStatus = 'waiting' | 'uploading' | 'paused' | 'done' | 'failed' | 'cancelled';

/** One file, or all files of an ORAF request. Only its queue changes it. */
export interface Job {
  readonly items: Item[];
  readonly size: number;
  keyName?: string;
  readonly transfer: Transfer;
  status: UploadStatus;
  reply?: string;
  /** An `UploadFailure`, or whatever the page's own `headers` threw. */
  failure?: unknown;
}

export interface QueueListener {
  onProgress(job: Job, item: Item, bytes: number): void;
  /** These jobs have a new status. The next files start only after it has returned. */
  onChange(jobs: Job[]): void;
}

/** The machinery behind `Uploader`, `upload` and `uploadWithUppy`: it decides which files run. */
export class Queue {
  readonly #endpoint: Endpoint;
  readonly #slots: Slots;
  /** The jobs that are waiting, uploading or paused, in the order that they start. */
  readonly #open = new Set<Job>();
  /** A stopped run stays here until it has ended. `isAlone` says that no other has run beside it. */
  readonly #runs = new Map<Job, { run: Run; isAlone: boolean }>();
  /** Has the key names of all open jobs, and spares most new ones a search among those. */
  readonly #keyNames = new Set<string | undefined>();
  /** The failed jobs that have a key name, by that name. */
  readonly #failed = new Map<string, Job>();

  constructor(
    private readonly options: ClientOptions,
    private readonly listener: QueueListener,
  ) {
    this.#endpoint = new Endpoint(options);
    this.#slots = new Slots(options.concurrency ?? 1, this.#endpoint.url);
  }

  /** Whether no request is under way, and no job waits for its turn. */
  get isIdle(): boolean {
    return this.#runs.size === 0 && ![...this.#open].some(({ status }) => status === 'waiting');
  }

  /** Makes a job that is paused. `keySuffix` tells apart files that the page knows to differ. */
  create(items: Item[], keySuffix = ''): Job {
    const [item] = items;
    const report = (item: Item, bytes: number) => this.listener.onProgress(job, item, bytes);
    const isResumable = item && (this.options.mode ?? 'EXTS') === 'EXTS';
    let name = isResumable ? keyName(item, this.options)?.concat(keySuffix) : undefined;
    // A file that is given twice must not take over its own upload.
    if (name && this.#isNameTaken(name)) name = undefined;
    if (name) this.#takeFromFailed(name);
    const job: Job = {
      items,
      size: items.reduce((sum, { file }) => sum + file.size, 0),
      keyName: name,
      transfer: isResumable
        ? new ResumableUpload(item, this.#endpoint, name, report)
        : new FormUpload(items, this.#endpoint, report),
      status: 'paused',
    };
    this.#setStatus(job, 'paused');
    return job;
  }

  pause(jobs: Iterable<Job>): void {
    this.#move(jobs, ['waiting', 'uploading'], 'paused', (job) => this.#runs.get(job)?.run.stop());
  }

  resume(jobs: Iterable<Job>): void {
    this.#move(jobs, ['paused'], 'waiting');
  }

  retry(jobs: Iterable<Job>): void {
    this.#move(jobs, ['failed'], 'waiting', (job) => {
      job.failure = undefined;
      job.transfer.noteRetry?.();
    });
  }

  /** Ends once the server has been asked to free their bytes. */
  async cancel(jobs: Iterable<Job>): Promise<void> {
    const discards: Promise<void>[] = [];
    this.#move(jobs, ['waiting', 'uploading', 'paused', 'failed'], 'cancelled', (job) => {
      this.#runs.get(job)?.run.abort();
      job.failure = undefined;
      discards.push(job.transfer.discard());
    });
    await Promise.all(discards);
  }

  /** A failed job leaves its key to a file that is chosen again, so its cancel or retry cannot touch that upload. */
  #takeFromFailed(name: string): void {
    const failed = this.#failed.get(name);
    if (!failed) return;
    this.#failed.delete(name);
    failed.keyName = undefined;
    failed.transfer.giveUpKey?.();
  }

  #isNameTaken(name: string): boolean {
    return this.#keyNames.has(name) && [...this.#open].some((job) => job.keyName === name);
  }

  #move(jobs: Iterable<Job>, from: UploadStatus[], to: UploadStatus, also?: (job: Job) => void) {
    const moved = [...jobs].filter(({ status }) => from.includes(status));
    for (const job of moved) {
      this.#setStatus(job, to);
      also?.(job);
    }
    if (moved.length > 0) this.#announce(moved);
  }

  #setStatus(job: Job, status: UploadStatus): void {
    job.status = status;
    if (job.keyName && status === 'failed') this.#failed.set(job.keyName, job);
    else if (job.keyName) this.#failed.delete(job.keyName);
    if (!['waiting', 'uploading', 'paused'].includes(status)) return void this.#open.delete(job);
    this.#open.add(job);
    this.#keyNames.add(job.keyName);
  }

  #announce(changed: Job[]): void {
    this.listener.onChange(changed);
    const started = this.#startWhatFits();
    if (started.length > 0) this.listener.onChange(started);
    if (this.#runs.size === 0) this.#slots.noteIdle();
    if (this.#open.size === 0) this.#keyNames.clear();
  }

  #startWhatFits(): Job[] {
    const started: Job[] = [];
    const { count } = this.#slots;
    const sizes = [...this.#runs.keys()].map(({ size }) => size);
    for (const job of this.#open) {
      if (sizes.length >= count) break;
      if (job.status !== 'waiting' || this.#runs.has(job)) continue;
      if (!this.#slots.hasRoom(job.size, sizes)) continue;
      sizes.push(job.size);
      started.push(job);
      void this.#run(job);
    }
    return started;
  }

  async #run(job: Job): Promise<void> {
    const runs = this.#runs;
    const run = new Run(this.options, () => this.#slots.noteThrottled(runs.size));
    const entry = { run, isAlone: runs.size === 0 };
    for (const other of runs.values()) other.isAlone = false;
    runs.set(job, entry);
    this.#setStatus(job, 'uploading');
    const [result] = await Promise.allSettled([job.transfer.send(run)]);
    runs.delete(job);

    if (job.status !== 'cancelled') {
      if (result.status === 'rejected') this.#noteFailure(job, result.reason, entry.isAlone);
      else if (result.value !== undefined) this.#noteReply(job, result.value);
    }
    this.#announce([job]);
  }

  #noteReply(job: Job, reply: string): void {
    job.reply = reply;
    this.#setStatus(job, 'done');
    this.#slots.noteDone();
  }

  #noteFailure(job: Job, failure: unknown, wasAlone: boolean): void {
    const isTooMany = failure instanceof UploadFailure && failure.code === 'TOO_MANY_UPLOADS';
    if (isTooMany && this.#slots.isAuto && !wasAlone) {
      this.#slots.noteTooMany(this.#runs.size);
      if (job.status === 'uploading') job.status = 'waiting';
    } else {
      job.failure = failure;
      this.#setStatus(job, 'failed');
    }
  }
}
