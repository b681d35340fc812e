import type { Readable } from 'node:stream';
import { splitChunks, totalLength } from '../common/sizes.js';
import type { Inflow } from '../http/inflow.js';

/** The form that a part belongs to. */
export interface BodyHost {
  readonly inflow: Inflow;
  wake(): void;
  /** Waits until `isReady`, and throws if the form has failed. */
  until(isReady: () => boolean): Promise<void>;
}

/** The bytes of a file part. Whatever arrives during one write to storage makes the next batch. */
export class PartBody {
  #chunks: Buffer[] = [];
  #hasEnded = false;

  constructor(
    stream: Readable,
    private readonly host: BodyHost,
  ) {
    stream.on('data', (chunk: Buffer) => {
      if (chunk.length === 0) return;
      this.#chunks.push(chunk);
      host.inflow.hold(chunk.length);
      host.wake();
    });
    stream.once('end', () => {
      this.#hasEnded = true;
      host.wake();
    });
  }

  async hasMore(): Promise<boolean> {
    await this.host.until(() => this.#hasEnded || this.#chunks.length > 0);
    return this.#chunks.length > 0;
  }

  /** Takes what has arrived, up to `most` bytes. */
  take(most = Infinity): Buffer[] {
    const [batch, rest] = splitChunks(this.#chunks, most);
    this.#chunks = rest;
    this.host.inflow.release(totalLength(batch));
    return batch;
  }

  async drain(): Promise<void> {
    while (await this.hasMore()) this.take();
  }
}
