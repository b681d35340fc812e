import { MiB } from '../../common/sizes.js';
import { UploadError } from '../../common/upload-error.js';

/** Limits the zips that are built at once, and takes the slot back from one that nobody reads. */
export class ZipSlots {
  readonly #taken = new Set<object>();

  constructor(
    private readonly count: number,
    private readonly idleTimeoutMs: number,
  ) {}

  async *run(chunks: AsyncGenerator<Buffer>): AsyncGenerator<Buffer> {
    if (this.#taken.size >= this.count) {
      const message = `The server is building its limit of ${this.count} zips. Try again shortly.`;
      throw new UploadError('TOO_MANY_ZIPS', message);
    }
    const giveUp = () => {
      this.#taken.delete(chunks);
      chunks.return(undefined).catch(() => undefined);
    };
    let timer: NodeJS.Timeout | undefined;
    this.#taken.add(chunks);
    try {
      for await (const chunk of chunks) {
        // A chunk goes out a MiB at a time, so that a slow reader is not taken for an idle one.
        for (let start = 0; start < chunk.length; start += MiB) {
          timer = setTimeout(giveUp, this.idleTimeoutMs).unref();
          yield chunk.subarray(start, start + MiB);
          clearTimeout(timer);
          if (!this.#taken.has(chunks))
            throw new UploadError('REQUEST_ABORTED', 'The zip was left unread for too long.');
        }
      }
    } finally {
      clearTimeout(timer);
      this.#taken.delete(chunks);
    }
  }
}
