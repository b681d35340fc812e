import type { Readable } from 'node:stream';
import { Backlog } from '../http/backlog.js';
import type { Inflow } from '../http/inflow.js';

/** The form that a part belongs to. */
export interface BodyHost {
  readonly inflow: Inflow;
  /** Waits until `isReady`, and throws if the form has failed. */
  until(isReady: () => boolean): Promise<void>;
}

/** The bytes of a file part. */
export class PartBody {
  readonly #backlog: Backlog;
  #hasEnded = false;

  constructor(
    stream: Readable,
    private readonly host: BodyHost,
  ) {
    this.#backlog = new Backlog(host.inflow);
    stream.on('data', (chunk: Buffer) => this.#backlog.add(chunk));
    stream.once('end', () => {
      this.#hasEnded = true;
      host.inflow.wakeReader();
    });
  }

  async hasMore(): Promise<boolean> {
    await this.host.until(() => this.#hasEnded || !this.#backlog.isEmpty);
    return !this.#backlog.isEmpty;
  }

  /** Takes what has arrived, up to `most` bytes. */
  take(most = Infinity): Buffer[] {
    return this.#backlog.take(most);
  }

  async drain(): Promise<void> {
    while (await this.hasMore()) this.take();
  }
}
