import { UploadFailure } from './failure.js';
import type { ClientOptions } from './options.js';

const MAX_DELAY_MS = 30_000;
/** A timer that is set for longer fires at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;
/** Makes the default retries outlast a rate limit of a minute whose `Retry-After` is hidden. */
const RATE_LIMIT_FACTOR = 8;

/** One try at a file, or at all files of an ORAF request. */
export interface Attempt {
  signal: AbortSignal;
  /** How many tries before this one have failed, with no progress since. */
  failures(): number;
  /** Whether no retry is left. */
  isLast(): boolean;
  /** Progress was made, so earlier failures no longer count. */
  advance(): void;
  /** The server may act on this request, so only a cancel may cut it off. */
  commit(): void;
}

/** Pause, resume, cancel and retry with back-off, for all files of one upload. */
export class Control {
  #isPaused = false;
  /** Why the upload is over: it was cancelled, or a file has failed for good. */
  #ending?: { cause: unknown };
  readonly #running = new Set<AbortController>();
  readonly #committed = new WeakSet<AbortController>();
  readonly #sleepers = new Set<() => void>();

  constructor(private readonly options: ClientOptions) {}

  pause(): void {
    this.#isPaused = true;
    this.#interrupt();
  }

  resume(): void {
    this.#isPaused = false;
    this.#wake();
  }

  cancel(): void {
    this.#end(new UploadFailure('The upload was cancelled.', 0, false, 'CANCELLED'));
    for (const request of this.#running) request.abort();
  }

  /** Runs `task` from its start until it works. If it fails for good, every task fails alike. */
  async run<T>(task: (attempt: Attempt) => Promise<T>): Promise<T> {
    const { retries = 5 } = this.options;
    for (let failures = 0; ;) {
      while (this.#isPaused && !this.#ending) await this.#sleep();
      if (this.#ending) throw this.#ending.cause;
      const request = new AbortController();
      this.#running.add(request);
      try {
        return await task({
          signal: request.signal,
          failures: () => failures,
          isLast: () => failures >= retries,
          advance: () => (failures = 0),
          commit: () => this.#committed.add(request),
        });
      } catch (error) {
        if (request.signal.aborted || this.#ending) continue;
        if (!(error instanceof UploadFailure && error.isRetryable)) this.#end(error);
        else if (error.retryAfterMs) await this.#sleep(Math.min(error.retryAfterMs, MAX_TIMER_MS));
        else if (failures < retries) await this.#sleep(this.#backOffMs(error, failures++));
        else this.#end(error);
      } finally {
        this.#running.delete(request);
      }
    }
  }

  #backOffMs({ status }: UploadFailure, failures: number): number {
    const { retryDelayMs = 500 } = this.options;
    const factor = status === 429 ? RATE_LIMIT_FACTOR : 1;
    return Math.min(retryDelayMs * factor * 2 ** failures, MAX_DELAY_MS);
  }

  #end(cause: unknown): void {
    this.#ending ??= { cause };
    this.#interrupt();
    this.#wake();
  }

  #interrupt(): void {
    for (const request of this.#running) if (!this.#committed.has(request)) request.abort();
  }

  #wake(): void {
    for (const wake of this.#sleepers) wake();
  }

  #sleep(ms?: number): Promise<void> {
    return new Promise((resolve) => {
      const wake = () => {
        clearTimeout(timer);
        this.#sleepers.delete(wake);
        resolve();
      };
      const timer = ms === undefined ? undefined : setTimeout(wake, ms);
      this.#sleepers.add(wake);
    });
  }
}
