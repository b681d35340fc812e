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

/** Four columns at a time, which shares the loop's cost and each cache line among them. */
function sumColumns(words: Int32Array, sums: Int32Array): void {
  for (let column = 0; column < WORDS; column += 4) {
    // prettier-ignore
    let all0 = 0, all1 = 0, all2 = 0, all3 = 0, even0 = 0, even1 = 0, even2 = 0, even3 = 0;
    for (let i = column, end = words.length; i < end; i += WORDS) {
      // prettier-ignore
      const word0 = words[i]!, word1 = words[i + 1]!, word2 = words[i + 2]!, word3 = words[i + 3]!;
      all0 = (all0 + word0) | 0;
      all1 = (all1 + word1) | 0;
      all2 = (all2 + word2) | 0;
      all3 = (all3 + word3) | 0;
      even0 = (even0 + (word0 & EVEN_BYTES)) | 0;
      even1 = (even1 + (word1 & EVEN_BYTES)) | 0;
      even2 = (even2 + (word2 & EVEN_BYTES)) | 0;
      even3 = (even3 + (word3 & EVEN_BYTES)) | 0;
    }
    sums[column] = byteSums(all0, even0);
    sums[column + 1] = byteSums(all1, even1);
    sums[column + 2] = byteSums(all2, even2);
    sums[column + 3] = byteSums(all3, even3);
  }
}

/** The even bytes were summed in 16-bit lanes. Less those, the words' sum is the odd bytes'. */
function byteSums(all: number, even: number): number {
  return (even & EVEN_BYTES) | ((all - even) & ~EVEN_BYTES);
}
