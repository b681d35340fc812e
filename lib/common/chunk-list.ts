import { KiB, splitChunks, totalLength } from './sizes.js';

// A Buffer costs some 400 bytes beside its content, and a slice keeps all of its parent alive.
const LEAST_KEPT_BYTES = KiB;
const MOST_PARENT_RATIO = 8;
const MOST_BLOCK_BYTES = 64 * KiB;
const NOTHING = Buffer.alloc(0);

const isWorthKeeping = ({ length, buffer }: Buffer) =>
  length >= LEAST_KEPT_BYTES && length * MOST_PARENT_RATIO >= buffer.byteLength;

/**
 * Holds bytes in memory that follows their number, however a sender has cut them. Ordinary chunks
 * are kept as they are, and tiny ones are copied together into blocks.
 */
export class ChunkList {
  #chunks: Buffer[] = [];
  #length = 0;
  /** The rest of the latest block. Its first `#filled` bytes come after `#chunks`. */
  #block: Buffer = NOTHING;
  #filled = 0;

  /** In bytes. */
  get length(): number {
    return this.#length;
  }

  add(chunk: Buffer): void {
    this.#length += chunk.length;
    if (!isWorthKeeping(chunk)) return this.#copy(chunk);
    this.#endRun();
    this.#chunks.push(chunk);
  }

  /** Removes and gives the first bytes, up to `most`. */
  take(most = Infinity): Buffer[] {
    this.#endRun();
    const [taken, rest] = splitChunks(this.#chunks, most);
    this.#chunks = rest;
    this.#length -= totalLength(taken);
    return taken;
  }

  /** The same, copied into one buffer. */
  takeBuffer(most = Infinity): Buffer {
    return Buffer.concat(this.take(most));
  }

  #copy(chunk: Buffer): void {
    if (chunk.length > this.#block.length - this.#filled) {
      this.#endRun();
      // Blocks grow with the list, so a short one stays small.
      const size = Math.max(chunk.length, Math.min(this.#length, MOST_BLOCK_BYTES));
      this.#block = Buffer.allocUnsafeSlow(size);
    }
    this.#block.set(chunk, this.#filled);
    this.#filled += chunk.length;
  }

  #endRun(): void {
    if (this.#filled === 0) return;
    this.#chunks.push(this.#block.subarray(0, this.#filled));
    this.#block = this.#block.subarray(this.#filled);
    this.#filled = 0;
  }
}
