import { UploadFailure } from './failure.js';
import { sleep } from './timers.js';

/** Time for a reply to arrive that left the server just before it said that it was idle. */
const REPLY_GRACE_MS = 2000;

/** When any of the page's requests last sent a byte. */
let lastSentAt = -Infinity;

export interface StallTerms {
  timeoutMs: number;
  /** Asked when a request that was sent whole gets no reply. While it says yes, that is no stall. */
  isServerBusy?: (signal: AbortSignal) => Promise<boolean>;
}

/** Cuts off one request once it has been silent for too long. */
export class StallWatch {
  readonly #ending = new AbortController();
  /** Aborted by a stall, and by `end`. */
  readonly signal = this.#ending.signal;
  failure?: UploadFailure;
  sent = 0;
  #activeAt = performance.now();

  constructor(
    private readonly size: number,
    private readonly terms: StallTerms,
  ) {
    void this.#watch();
  }

  noteSent(bytes: number): void {
    this.sent = bytes;
    lastSentAt = this.#activeAt = performance.now();
  }

  readonly noteActivity = () => void (this.#activeAt = performance.now());

  readonly end = () => this.#ending.abort();

  async #watch(): Promise<void> {
    const { signal } = this;
    const { timeoutMs, isServerBusy } = this.terms;
    while (!signal.aborted) {
      if (this.#remainingMs() > 0) {
        await sleep(this.#remainingMs(), signal);
        continue;
      }
      if (isServerBusy && this.sent >= this.size) {
        if (await isServerBusy(signal)) this.noteActivity();
        else await sleep(Math.min(timeoutMs, REPLY_GRACE_MS), signal);
      }
      if (signal.aborted || this.#remainingMs() > 0) continue;
      const message = `The connection was silent for ${timeoutMs / 1000} seconds.`;
      this.failure = new UploadFailure(message, 0, true, 'STALLED');
      this.end();
    }
  }

  /** A request that has sent nothing may be waiting for one of the browser's few connections. */
  #remainingMs(): number {
    const activeAt = this.sent === 0 ? Math.max(this.#activeAt, lastSentAt) : this.#activeAt;
    return activeAt + this.terms.timeoutMs - performance.now();
  }
}
