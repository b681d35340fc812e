import { UploadFailure } from './failure.js';
import type { ClientOptions } from './options.js';
import { sleep } from './timers.js';

const MAX_DELAY_MS = 30_000;
/** Makes the default retries outlast a rate limit of a minute whose `Retry-After` is hidden. */
const RATE_LIMIT_FACTOR = 8;

/** One try at a file, or at all files of an ORAF request. */
export interface Attempt {
  signal: AbortSignal;
  /** Whether no retry is left. */
  isLast(): boolean;
  /** Progress was made, so earlier failures no longer count. */
  advance(): void;
  /** The server may act on this request, so only a cancel may cut it off. */
  commit(): void;
}

/** One way to get files to the handler. */
export interface Transfer {
  /** Sends what the server lacks. Gives the handler's reply, or nothing if `run` was stopped. */
  send(run: Run): Promise<string | undefined>;
  /** Has the server free what it holds. It never rejects. */
  discard(): Promise<void>;
  /** The user has asked for another run after a failure. */
  noteRetry?(): void;
  /** The same file was chosen again after a failure, and that upload gets the kept key. */
  giveUpKey?(): void;
}

/** The tries at one transfer, with back-off, until it works, fails for good or is stopped. */
export class Run {
  readonly #stopping = new AbortController();
  #request = new AbortController();
  #isCommitted = false;

  constructor(
    private readonly options: ClientOptions,
    private readonly onThrottled: () => void,
  ) {}

  get isStopped(): boolean {
    return this.#stopping.signal.aborted;
  }

  /** Waits for `task`, but no longer than the run lasts. */
  async unlessStopped(task: Promise<void>): Promise<void> {
    const { signal } = this.#stopping;
    await Promise.race([task, new Promise((resolve) => (signal.onabort = resolve))]);
  }

  /** A request that is committed goes on, and may yet succeed or fail. */
  stop(): void {
    this.#stopping.abort();
    if (!this.#isCommitted) this.#request.abort();
  }

  abort(): void {
    this.#stopping.abort();
    this.#request.abort();
  }

  /** Gives what `task` gives, or nothing if the run was stopped. */
  async start(task: (attempt: Attempt) => Promise<string>): Promise<string | undefined> {
    const { retries = 5 } = this.options;
    const stopped = this.#stopping.signal;
    for (let failures = 0; !stopped.aborted;) {
      this.#isCommitted = false;
      const { signal } = (this.#request = new AbortController());
      try {
        return await task({
          signal,
          isLast: () => failures >= retries,
          advance: () => (failures = 0),
          commit: () => (this.#isCommitted = true),
        });
      } catch (error) {
        if (signal.aborted) break;
        if (!(error instanceof UploadFailure && error.isRetryable)) throw error;
        if (error.status === 429) this.onThrottled();
        if (!error.retryAfterMs && failures >= retries) throw error;
        await sleep(error.retryAfterMs || this.#backOffMs(error, failures++), stopped);
      }
    }
    return undefined;
  }

  #backOffMs({ status }: UploadFailure, failures: number): number {
    const { retryDelayMs = 500 } = this.options;
    const factor = status === 429 ? RATE_LIMIT_FACTOR : 1;
    return Math.min(retryDelayMs * factor * 2 ** failures, MAX_DELAY_MS);
  }
}
