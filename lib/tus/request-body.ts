import type { Readable } from 'node:stream';
import { splitChunks, totalLength } from '../common/sizes.js';
import { UploadError } from '../common/upload-error.js';
import type { Exchange } from '../http/exchange.js';
import { Inflow } from '../http/inflow.js';

const SHARE_OF_TIME_LIMIT = 0.8;

/** A request's bytes. Unlike a form's, those that arrived can still be taken after a cut. */
export class RequestBody {
  /** Why the bytes ended early, if they did. */
  cut?: { error: unknown };
  #phase: 'unread' | 'arriving' | 'over' = 'unread';
  #chunks: Buffer[] = [];
  #inflow?: Inflow;
  #waiter?: () => void;
  #deadline?: NodeJS.Timeout;
  readonly #stream: Readable;
  readonly #createdAt = performance.now();

  constructor(private readonly exchange: Exchange) {
    this.#stream = exchange.body;
  }

  /** Whether nothing is left to take, and nothing more will come. */
  get isSpent(): boolean {
    return this.#phase === 'over' && this.#chunks.length === 0;
  }

  /** Waits for bytes. False at the end, or if none came for `patienceMs`. */
  async hasMore(patienceMs?: number): Promise<boolean> {
    if (this.#phase === 'unread') this.#start();
    if (this.#phase === 'arriving' && this.#chunks.length === 0) {
      const timer = patienceMs === undefined ? undefined : setTimeout(this.#wake, patienceMs);
      await new Promise<void>((resolve) => (this.#waiter = resolve));
      clearTimeout(timer);
    }
    return this.#chunks.length > 0;
  }

  /** Takes what has arrived, up to `most` bytes. */
  take(most: number): Buffer[] {
    const [batch, rest] = splitChunks(this.#chunks, most);
    this.#chunks = rest;
    this.#inflow?.release(totalLength(batch));
    return batch;
  }

  /** Reads no further. It changes nothing once the body has ended. */
  stop(error: unknown): void {
    if (this.#phase === 'over') return;
    this.cut = { error };
    if (this.#phase === 'arriving') this.#stream.pause();
    this.#end();
  }

  #start(): void {
    this.#phase = 'arriving';
    this.#inflow = new Inflow(this.#stream);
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
    if (chunk.length === 0) return;
    this.#chunks.push(chunk);
    this.#inflow?.hold(chunk.length);
    this.#wake();
  };

  readonly #onClose = () => {
    // A destroyed stream emits no more data, but still has what it had buffered.
    this.#stream.off('data', this.#onData);
    for (let chunk: unknown; (chunk = this.#stream.read());) this.#onData(chunk as Buffer);
    this.stop(new UploadError('REQUEST_ABORTED', 'The request was cut off before its end.'));
  };

  readonly #end = () => {
    this.#inflow?.close();
    this.#phase = 'over';
    clearTimeout(this.#deadline);
    this.#stream.off('data', this.#onData).off('end', this.#end).off('close', this.#onClose);
    this.#wake();
  };

  readonly #wake = () => {
    // After this turn of the event loop, so that the chunks it brings go into one batch.
    if (this.#waiter) setImmediate(this.#waiter);
    this.#waiter = undefined;
  };
}
