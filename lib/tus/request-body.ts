import type { Readable } from 'node:stream';
import { requestCutOff, UploadError } from '../common/upload-error.js';
import { ChunkQueue } from '../http/chunk-queue.js';
import type { Exchange } from '../http/exchange.js';
import { Backpressure } from '../http/backpressure.js';

const SHARE_OF_TIME_LIMIT = 0.8;

/** A request's bytes. Unlike a form's, those that arrived can still be taken after a cut. */
export class RequestBody {
  /** Why the bytes ended early, if they did. */
  cut?: { error: unknown };
  #phase: 'unread' | 'arriving' | 'over' = 'unread';
  /** Both are made at the first read. */
  #backpressure?: Backpressure;
  #queue?: ChunkQueue;
  #deadline?: NodeJS.Timeout;
  readonly #stream: Readable;
  readonly #createdAt = performance.now();

  constructor(private readonly exchange: Exchange) {
    this.#stream = exchange.body;
  }

  /** Whether nothing is left to take, and nothing more will come. */
  get isDrained(): boolean {
    return this.#phase === 'over' && !this.#hasBytes;
  }

  /** Waits for bytes. False at the end, or if none came for `timeoutMs`. */
  async hasMore(timeoutMs?: number): Promise<boolean> {
    if (this.#phase === 'unread') this.#start();
    if (this.#phase === 'arriving' && !this.#hasBytes) {
      const timer = timeoutMs === undefined ? undefined : setTimeout(this.#wake, timeoutMs);
      await this.#backpressure?.untilWoken();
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
    if (this.#phase === 'over') return;
    this.cut = { error };
    if (this.#phase === 'arriving') this.#stream.pause();
    this.#end();
  }

  get #hasBytes(): boolean {
    return this.#queue?.isEmpty === false;
  }

  #start(): void {
    this.#phase = 'arriving';
    this.#backpressure = new Backpressure(this.#stream);
    this.#queue = new ChunkQueue(this.#backpressure);
    this.#stopBeforeTimeLimit();
    if (this.#stream.destroyed) return this.#onClose();
    this.#stream.on('data', this.#onData).on('end', this.#end).on('close', this.#onClose).resume();
  }

  /** Node answers a request that takes too long with 408, after which the clients give up. */
  #stopBeforeTimeLimit(): void {
    const { req, connection } = this.exchange;
    if (!connection.timeLimitMs) return;
    const elapsed = performance.now() - this.#createdAt;
    const message = "The request is near the server's time limit. Resume the upload.";
    this.#deadline = setTimeout(
      () => req.complete || this.stop(new UploadError('UPLOAD_INTERRUPTED', message)),
      Math.max(0, connection.timeLimitMs * SHARE_OF_TIME_LIMIT - elapsed),
    );
  }

  readonly #onData = (chunk: Buffer) => {
    this.#backpressure?.noteArrival(chunk);
    this.#queue?.add(chunk);
  };

  readonly #onClose = () => {
    // A destroyed stream emits no more data, but still has what it had buffered.
    this.#stream.off('data', this.#onData);
    for (let chunk: unknown; (chunk = this.#stream.read());) this.#onData(chunk as Buffer);
    this.stop(requestCutOff());
  };

  readonly #end = () => {
    this.#backpressure?.close();
    this.#phase = 'over';
    clearTimeout(this.#deadline);
    this.#stream.off('data', this.#onData).off('end', this.#end).off('close', this.#onClose);
    this.#wake();
  };

  readonly #wake = () => this.#backpressure?.wakeReader();
}
