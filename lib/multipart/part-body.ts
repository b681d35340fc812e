import { totalLength } from '../common/sizes.js';
import type { BodyReader } from '../http/body-reader.js';
import { ChunkQueue } from '../http/chunk-queue.js';
import type { ByteSink } from './byte-sink.js';

/** The bytes of a file part. The parser writes them, and the wire takes them. */
export class PartBody implements ByteSink {
  bytesTaken = 0;
  readonly #queue: ChunkQueue;
  #hasEnded = false;

  constructor(private readonly reader: BodyReader) {
    this.#queue = new ChunkQueue(reader.backpressure);
  }

  write(bytes: Buffer): void {
    this.#queue.add(bytes);
  }

  end(): void {
    this.#hasEnded = true;
    this.reader.backpressure.wakeReader();
  }

  /** Waits for bytes or for the part's end. It throws if the form has failed. */
  async hasMore(): Promise<boolean> {
    const { reader } = this;
    while (reader.isOpen && !this.#hasEnded && this.#queue.isEmpty)
      await reader.backpressure.untilWoken();
    reader.throwIfCut();
    return !this.#queue.isEmpty;
  }

  /** Takes what has arrived, up to `most` bytes. */
  take(most = Infinity): Buffer[] {
    const batch = this.#queue.take(most);
    this.bytesTaken += totalLength(batch);
    return batch;
  }

  async drain(): Promise<void> {
    while (await this.hasMore()) this.take();
  }
}
