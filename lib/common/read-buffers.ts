import { KiB } from './sizes.js';

const LEAST_LENT_BYTES = 128 * KiB;

/**
 * The memory that one transfer reads into. A fresh buffer for each read costs more, in page faults
 * and collections, than the read itself.
 */
export class ReadBuffers {
  readonly #lentSizes = new WeakMap<ArrayBufferLike, number>();
  readonly #free: ArrayBufferLike[] = [];

  /** It need not be given back. */
  take(size: number): Buffer {
    if (size < LEAST_LENT_BYTES) return Buffer.allocUnsafe(size);
    const used = this.#free.pop();
    const memory = used && used.byteLength >= size ? used : Buffer.allocUnsafeSlow(size).buffer;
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
