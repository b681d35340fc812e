const SLOTS = 128;
const WORDS = SLOTS / 4;
const EVEN_BYTES = 0x00ff00ff;
// A 16-bit lane takes 255 on top of what it holds this many times before it would carry.
const ROWS_PER_PASS = 256;

/** X5's block checksum: byte i is added into slot i mod 128, modulo 256. */
export class BlockChecksum {
  readonly #slots = new Uint8Array(SLOTS);
  readonly #sums = new Int32Array(WORDS);
  readonly #sumBytes = new Uint8Array(this.#sums.buffer);
  #length = 0;

  update(chunk: Uint8Array): void {
    // Whole words need an aligned start.
    const lead = Math.min(chunk.length, -chunk.byteOffset & 3);
    this.#addBytes(chunk.subarray(0, lead));
    let at = lead;
    while (chunk.length - at >= SLOTS) {
      const rows = Math.min(ROWS_PER_PASS, Math.floor((chunk.length - at) / SLOTS));
      sumColumns(new Int32Array(chunk.buffer, chunk.byteOffset + at, rows * WORDS), this.#sums);
      // Whole rows leave the position within the 128 slots as it was.
      this.#addBytes(this.#sumBytes);
      at += rows * SLOTS;
    }
    this.#addBytes(chunk.subarray(at));
  }

  digest(): string {
    return Buffer.from(this.#slots).toString('base64');
  }

  #addBytes(bytes: Uint8Array): void {
    const slots = this.#slots;
    for (let i = 0; i < bytes.length; i++) slots[(this.#length + i) % SLOTS]! += bytes[i]!;
    this.#length = (this.#length + bytes.length) % SLOTS;
  }
}

/** Adds four bytes at a time, as two pairs of 16-bit lanes. */
function sumColumns(words: Int32Array, sums: Int32Array): void {
  for (let column = 0; column < WORDS; column++) {
    let even = 0;
    let odd = 0;
    for (let i = column; i < words.length; i += WORDS) {
      const word = words[i]!;
      even = (even + (word & EVEN_BYTES)) | 0;
      odd = (odd + ((word >>> 8) & EVEN_BYTES)) | 0;
    }
    sums[column] = (even & EVEN_BYTES) | ((odd & EVEN_BYTES) << 8);
  }
}
