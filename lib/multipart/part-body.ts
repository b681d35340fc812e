import type { Readable } from 'node:stream';
import { ChunkQueue } from '../http/chunk-queue.js';
import type { Backpressure } from '../http/backpressure.js';

/** The form that a part belongs to. */
export interface BodyHost {
  readonly backpressure: Backpressure;
  /** Waits until `isReady`, and throws if the form has failed. */
  until(isReady: () => boolean): Promise<void>;
}

/** The bytes of a file part. */
export class PartBody {
  readonly #queue: ChunkQueue;
  #hasEnded = false;

  constructor(
    stream: Readable,
    private readonly host: BodyHost,
  ) {
    this.#queue = new ChunkQueue(host.backpressure);
    stream.on('data', (chunk: Buffer) => this.#queue.add(chunk));
    stream.once('end', () => {
      this.#hasEnded = true;
      host.backpressure.wakeReader();
    });
  }

  async hasMore(): Promise<boolean> {
    await this.host.until(() => this.#hasEnded || !this.#queue.isEmpty);
    return !this.#queue.isEmpty;
  }

  /** Takes what has arrived, up to `most` bytes. */
  take(most = Infinity): Buffer[] {
    return this.#queue.take(most);
  }

  async drain(): Promise<void> {
    while (await this.hasMore()) this.take();
  }
}
