import { finishAll } from '../../common/concurrency.js';
import { MiB, splitChunks, totalLength } from '../../common/sizes.js';
import type { ByteSource } from '../storage.js';
import { close, datasync, open, stat, truncate, writev } from './descriptors.js';

const FLUSH_AHEAD_BYTES = 2 * MiB;

export async function* sourceOf(bytes: Buffer): ByteSource {
  yield [bytes];
}

export class FileWriter {
  hasWritten = false;
  /** A flush that runs while more bytes arrive. One that fails stays here, to be thrown later. */
  #flushing?: Promise<void>;

  private constructor(private readonly descriptor: number) {}

  static async open(file: string, flags: string): Promise<FileWriter> {
    return new FileWriter(await open(file, flags));
  }

  /** Writes the source from `position` on, and gives the number of bytes. */
  async write(position: number, source: ByteSource, flush = false): Promise<number> {
    let length = 0;
    let flushed = 0;
    for await (let batch of source) {
      // A write can be short, as on a disk that is nearly full.
      for (let left = totalLength(batch); left > 0;) {
        this.hasWritten = true;
        const bytesWritten = await writev(this.descriptor, batch, position + length);
        length += bytesWritten;
        left -= bytesWritten;
        if (left > 0) batch = splitChunks(batch, bytesWritten)[1];
      }
      if (flush && !this.#flushing && length - flushed >= FLUSH_AHEAD_BYTES) {
        flushed = length;
        this.#flushing = datasync(this.descriptor).then(() => (this.#flushing = undefined));
        this.#flushing.catch(() => undefined);
      }
    }
    if (flush) await finishAll([this.#flushing ?? Promise.resolve(), datasync(this.descriptor)]);
    return length;
  }

  async size(): Promise<number> {
    return (await stat(this.descriptor)).size;
  }

  truncate(length: number): Promise<void> {
    return truncate(this.descriptor, length);
  }

  async close(): Promise<void> {
    // The number may go to another file the moment it is closed.
    await this.#flushing?.catch(() => undefined);
    await close(this.descriptor);
  }
}
