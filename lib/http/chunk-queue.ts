import { ChunkList } from '../common/chunk-list.js';
import { totalLength } from '../common/sizes.js';
import type { Backpressure } from './backpressure.js';

/** Bytes that wait in memory. Whatever arrives during one write to storage makes the next batch. */
export class ChunkQueue {
  readonly #chunks = new ChunkList();

  constructor(private readonly backpressure: Backpressure) {}

  get isEmpty(): boolean {
    return this.#chunks.length === 0;
  }

  add(chunk: Buffer): void {
    if (chunk.length === 0) return;
    this.#chunks.add(chunk);
    this.backpressure.hold(chunk.length);
    this.backpressure.wakeReader();
  }

  /** Takes what has arrived, up to `most` bytes. */
  take(most: number): Buffer[] {
    const batch = this.#chunks.take(most);
    this.backpressure.release(totalLength(batch));
    return batch;
  }
}
