import { KiB } from '../../common/sizes.js';

/** A file to be judged, wherever it is stored. */
export interface Sample {
  extension: string;
  size: number;
  /** Never asked for bytes past the end. */
  read(start: number, length: number): Promise<Buffer>;
}

export const PAGE_BYTES = 64 * KiB;
const MAX_PAGES = 64;

/** Reads a sample in pages that it keeps, since on S3 each read is a call. */
export class SampleReader {
  readonly size: number;
  readonly #pages = new Map<number, Buffer>();

  constructor(private readonly sample: Sample) {
    this.size = sample.size;
  }

  /** Gives fewer bytes past the file's end, and once a file has sent it to too many places. */
  async read(start: number, length: number): Promise<Buffer> {
    const end = Math.min(start + length, this.size);
    const pieces: Buffer[] = [];
    for (let at = start; at >= 0 && at < end; at += PAGE_BYTES - (at % PAGE_BYTES)) {
      const pageStart = at - (at % PAGE_BYTES);
      const page = await this.#page(pageStart);
      if (!page) break;
      pieces.push(page.subarray(at - pageStart, end - pageStart));
    }
    return Buffer.concat(pieces);
  }

  async #page(start: number): Promise<Buffer | undefined> {
    if (!this.#pages.has(start) && this.#pages.size < MAX_PAGES) {
      const length = Math.min(PAGE_BYTES, this.size - start);
      this.#pages.set(start, await this.sample.read(start, length));
    }
    return this.#pages.get(start);
  }
}
