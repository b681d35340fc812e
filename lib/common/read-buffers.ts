import { KiB } from './sizes.js';

const LEAST_LENT_BYTES = 128 * KiB;

/**
 * The memory that one transfer reads into. A fresh buffer for each read costs more, in page faults
 * and collections, than the read itself.
 */
export class ReadBuffers {
  readonly #lentSizes = new WeakMap<ArrayBufferLike, number>();
  readonly #free: ArrayBufferLike[] = [];

  /** Gives up to `most` bytes, of which no more than `mostFresh` are new. They need not come back. */
  take(most: number, mostFresh: number): Buffer {
    if (most < LEAST_LENT_BYTES) return Buffer.allocUnsafe(most);
    const memory = this.#free.pop() ?? Buffer.allocUnsafeSlow(Math.min(most, mostFresh)).buffer;
    const size = Math.min(most, memory.byteLength);
    this.#lentSizes.set(memory, size);
    return Buffer.from(memory, 0, size);
  }

  /** Says that nobody will look at a chunk again. Only the whole of one that was taken is reused. */
  giveBack({ buffer: memory, length }: Buffer): void {
    if (this.#lentSizes.get(memory) !== length) return;
    this.#lentSizes.delete(memory);
    this.#free.push(memory);
  }
}
