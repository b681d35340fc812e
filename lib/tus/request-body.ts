import { UploadError } from '../common/upload-error.js';
import { BodyReader } from '../http/body-reader.js';
import { ChunkQueue } from '../http/chunk-queue.js';
import type { Exchange } from '../http/exchange.js';

const SHARE_OF_TIME_LIMIT = 0.8;

/** A request's bytes. Unlike a form's, those that arrived can still be taken after a cut. */
export class RequestBody {
  /** Both are made at the first read, since many requests are answered without one. */
  #reader?: BodyReader;
  #queue?: ChunkQueue;
  #cutWhileUnread: BodyReader['cut'];
  readonly #createdAt = performance.now();

  constructor(private readonly exchange: Exchange) {}

  /** Why the bytes ended early, if they did. */
  get cut(): BodyReader['cut'] {
    return this.#reader?.cut ?? this.#cutWhileUnread;
  }

  /** Whether nothing is left to take, and nothing more will come. */
  get isDrained(): boolean {
    return this.#reader ? !this.#reader.isOpen && !this.#hasBytes : !!this.#cutWhileUnread;
  }

  /** Waits for bytes. False at the end, or if none came for `timeoutMs`. */
  async hasMore(timeoutMs?: number): Promise<boolean> {
    if (this.#cutWhileUnread) return false;
    const { isOpen, backpressure } = (this.#reader ??= this.#start());
    if (isOpen && !this.#hasBytes) {
      const wake = () => backpressure.wakeReader();
      const timer = timeoutMs === undefined ? undefined : setTimeout(wake, timeoutMs);
      await backpressure.untilWoken();
      clearTimeout(timer);
    }
    return this.#hasBytes;
  }

  /** Takes what has arrived, up to `most` bytes. */
  take(most: number): Buffer[] {
    return this.#queue?.take(most) ?? [];
  }

  /** Reads no further. It changes nothing once the body has ended. */
  stop(error: unknown): void {
    if (this.#reader) this.#reader.stop(error);
    else this.#cutWhileUnread ??= { error };
  }

  get #hasBytes(): boolean {
    return this.#queue?.isEmpty === false;
  }

  #start(): BodyReader {
    const deadline = this.#stopBeforeTimeLimit();
    const reader = new BodyReader(this.exchange.body, () => clearTimeout(deadline));
    const queue = (this.#queue = new ChunkQueue(reader.backpressure));
    reader.start({ write: (chunk) => queue.add(chunk) });
    return reader;
  }

  /** Node answers a request that takes too long with 408, after which the clients give up. */
  #stopBeforeTimeLimit(): NodeJS.Timeout | undefined {
    const { req, connection } = this.exchange;
    if (!connection.timeLimitMs) return undefined;
    const elapsed = performance.now() - this.#createdAt;
    const message = "The request is near the server's time limit. Resume the upload.";
    return setTimeout(
      () => req.complete || this.stop(new UploadError('UPLOAD_INTERRUPTED', message)),
      Math.max(0, connection.timeLimitMs * SHARE_OF_TIME_LIMIT - elapsed),
    );
  }
}
