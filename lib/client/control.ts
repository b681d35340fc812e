import { UploadFailure } from './failure.js';
import type { ClientOptions } from './options.js';

const MAX_DELAY_MS = 30_000;

export interface Attempt {
  signal: AbortSignal;
  /** Progress was made, so earlier failures no longer count. */
  advance(): void;
  /** The server may act on this request, so a pause must let it end. */
  commit(): void;
}

/** Pause, resume, cancel and retry with back-off. */
export class Control {
  isCancelled = false;
  #isPaused = false;
  #isCommitted = false;
  #current = new AbortController();
  #wake = () => {};

  constructor(private readonly options: ClientOptions) {}

  pause(): void {
    this.#isPaused = true;
    if (!this.#isCommitted) this.#current.abort();
  }

  resume(): void {
    this.#isPaused = false;
    this.#wake();
  }

  cancel(): void {
    this.isCancelled = true;
    this.#current.abort();
    this.#wake();
  }

  /** Runs `task` from its start until it works, or fails for good. */
  async run<T>(task: (attempt: Attempt) => Promise<T>): Promise<T> {
    const { retries = 5, retryDelayMs = 500 } = this.options;
    for (let failures = 0; ;) {
      while (this.#isPaused && !this.isCancelled) await this.#wait();
      if (this.isCancelled) throw new UploadFailure('The upload was cancelled.');
      const { signal } = (this.#current = new AbortController());
      this.#isCommitted = false;
      try {
        return await task({
          signal,
          advance: () => (failures = 0),
          commit: () => (this.#isCommitted = true),
        });
      } catch (error) {
        if (signal.aborted) continue;
        if (!(error instanceof UploadFailure && error.isRetryable) || failures >= retries)
          throw error;
        await this.#wait(Math.min(retryDelayMs * 2 ** failures++, MAX_DELAY_MS));
      }
    }
  }

  #wait(ms?: number): Promise<void> {
    return new Promise((resolve) => {
      const timer = ms === undefined ? undefined : setTimeout(resolve, ms);
      this.#wake = () => {
        clearTimeout(timer);
        resolve();
      };
    });
  }
}
