const KiB = 1024;
const MiB = 1024 * KiB;

const BLOCK_MS = 4000;
/** Doubled six times it is 960 KiB, which with its fields passes a limit of 1 MB. */
const SMALLEST = 15 * KiB;
const LARGEST = 64 * MiB;
/** S3 takes no smaller part, so the server must store the rest of a block apart, and copy it later. */
const S3_PART = 5 * MiB;
/** Until the line has been measured: the largest file that goes whole, and the first block of others. */
const UNMEASURED = { whole: MiB, first: 256 * KiB };

/** `blockSize: 'auto'`: what the blocks sent to one URL have shown of the line and of any proxy. */
export class BlockSizes {
  /** What the line carries in `BLOCK_MS`. */
  #bySpeed?: number;
  #largestPassed = 0;
  #smallestRefused = Infinity;

  get hasMetLimit(): boolean {
    return this.#smallestRefused < Infinity;
  }

  next(offset: number, total: number): number {
    const rest = total - offset;
    const bySpeed = this.#bySpeed ?? (rest <= UNMEASURED.whole ? rest : UNMEASURED.first);
    const size = Math.min(bySpeed, this.#ceiling());
    if (rest <= size) return rest;
    return size < S3_PART ? size : size - ((offset + size) % S3_PART);
  }

  /** A last block's time includes the handler's, and a short block's is mostly the round trip. */
  notePassed(size: number, ms: number, isLast: boolean): void {
    this.#largestPassed = Math.max(this.#largestPassed, size);
    if (size >= this.#smallestRefused) this.#smallestRefused = Infinity;
    const measured = sizeAtSpeed(size, ms);
    const isFaster = measured > (this.#bySpeed ?? (isLast ? UNMEASURED.whole : 0));
    if (isFaster || (!isLast && ms > BLOCK_MS)) this.#bySpeed = measured;
  }

  /** A block that failed after a long time may have met a timeout, which a shorter one will not. */
  noteFailed(sent: number, ms: number): void {
    if (ms > BLOCK_MS) this.#bySpeed = sizeAtSpeed(sent, ms);
  }

  /** Says whether a smaller block is left to try. */
  noteRefused(size: number): boolean {
    if (size <= SMALLEST) return false;
    this.#smallestRefused = Math.min(this.#smallestRefused, size);
    if (this.hasPassed(size)) this.#largestPassed = 0;
    return true;
  }

  hasPassed(size: number): boolean {
    return size <= this.#largestPassed;
  }

  /** Closes in on a limit from both sides. The geometric mean wastes few bytes on refused blocks. */
  #ceiling(): number {
    if (!this.hasMetLimit) return LARGEST;
    const mean = Math.sqrt(Math.max(this.#largestPassed, SMALLEST) * this.#smallestRefused);
    const step = mean < S3_PART ? SMALLEST * 2 ** Math.floor(Math.log2(mean / SMALLEST)) : S3_PART;
    return Math.max(mean - (mean % step), this.#largestPassed);
  }
}

const sizeAtSpeed = (bytes: number, ms: number) =>
  Math.max(SMALLEST, Math.floor((bytes / Math.max(ms, 1)) * BLOCK_MS));
