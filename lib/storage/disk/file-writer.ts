import { Readable } from 'node:stream';
import { finishAll } from '../../common/concurrency.js';
import { dispose } from '../../common/disposable-chunks.js';
import { MiB, splitChunks, totalLength } from '../../common/sizes.js';
import type { ByteSource } from '../storage.js';
import {
  close,
  datasync,
  open,
  stat,
  sync,
  truncate,
  writev,
} from '../../common/fs/descriptors.js';

export const FLUSH_AHEAD_BYTES = 2 * MiB;
/** Each flush takes one of Node's four threads for files, which the app needs too. */
const MOST_FLUSHES_AHEAD = 2;

let runningFlushes = 0;

export const sourceOf = (bytes: Buffer): ByteSource => Readable.from([[bytes]]);

/** With `flushesAhead` the disk works while more bytes arrive, and the last flush is short. */
export class FileWriter {
  hasWritten = false;
  /** A flush that fails stays here to be thrown: the system reports a failed flush only once. */
  #flushing?: Promise<void>;
  #unflushedBytes = 0;

  private constructor(
    private readonly descriptor: number,
    private readonly flushesAhead: boolean,
  ) {}

  static async open(file: string, flags: string, flushesAhead: boolean): Promise<FileWriter> {
    return new FileWriter(await open(file, flags), flushesAhead);
  }

  /** Writes the source from `position` on, and gives the number of bytes. */
  async write(position: number, source: ByteSource): Promise<number> {
    let length = 0;
    for await (let batch of source) {
      // A write can be short, as on a disk that is nearly full.
      for (let left = totalLength(batch); left > 0;) {
        this.hasWritten = true;
        const written = await writev(this.descriptor, batch, position + length);
        length += written;
        left -= written;
        this.#unflushedBytes += written;
        if (left > 0) batch = splitChunks(batch, written)[1];
      }
      dispose(batch);
      if (this.flushesAhead) this.#flushAhead();
    }
    return length;
  }

  flush(): Promise<void> {
    return finishAll([this.#flushing ?? Promise.resolve(), datasync(this.descriptor)]);
  }

  /** Flushes the file's attributes too. It is for a file too small to have been flushed ahead. */
  sync(): Promise<void> {
    return sync(this.descriptor);
  }

  async size(): Promise<number> {
    return (await stat(this.descriptor)).size;
  }

  truncate(length: number): Promise<void> {
    return truncate(this.descriptor, length);
  }

  close(): Promise<void> {
    // A flush must end first: the descriptor's number may go to another file once it is closed.
    const flushing = this.#flushing;
    const closeNow = () => close(this.descriptor);
    return flushing ? flushing.then(closeNow, () => closeNow().then(() => flushing)) : closeNow();
  }

  #flushAhead(): void {
    const isDue = !this.#flushing && this.#unflushedBytes >= FLUSH_AHEAD_BYTES;
    if (!isDue || runningFlushes >= MOST_FLUSHES_AHEAD) return;
    runningFlushes++;
    this.#unflushedBytes = 0;
    this.#flushing = datasync(this.descriptor)
      .finally(() => runningFlushes--)
      .then(() => (this.#flushing = undefined));
    this.#flushing.catch(() => undefined);
  }
}
