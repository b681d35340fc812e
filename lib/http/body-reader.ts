import type { Readable } from 'node:stream';
import { requestCutOff } from '../common/upload-error.js';
import { Backpressure } from './backpressure.js';

/** What takes a body's bytes as they come. An error from either method cuts the body short. */
export interface BodySink {
  write(chunk: Buffer): void;
  end?(): void;
}

/** Listens to a request's body until it ends, is cut off or is stopped, and wakes its reader then. */
export class BodyReader {
  /** Whether more may come. */
  isOpen = true;
  /** Why the body ended early, if it did. */
  cut?: { error: unknown };
  readonly backpressure: Backpressure;
  #sink?: BodySink;

  constructor(
    private readonly body: Readable,
    private readonly onClosed?: () => void,
  ) {
    this.backpressure = new Backpressure(body);
  }

  start(sink: BodySink): void {
    const { body } = this;
    this.#sink = sink;
    if (body.readableEnded) this.#onEnd();
    else if (body.destroyed) this.#onClose();
    else body.on('data', this.#onData).on('end', this.#onEnd).on('close', this.#onClose).resume();
  }

  /** Reads no further. It changes nothing once the body has ended. */
  stop(error: unknown): void {
    if (!this.isOpen) return;
    this.cut = { error };
    this.#close();
    this.body.pause();
  }

  throwIfCut(): void {
    if (this.cut) throw this.cut.error;
  }

  readonly #onData = (chunk: Buffer) => {
    try {
      this.backpressure.noteArrival(chunk);
      this.#sink?.write(chunk);
    } catch (error) {
      this.stop(error);
    }
  };

  readonly #onEnd = () => {
    try {
      this.#sink?.end?.();
      this.#close();
    } catch (error) {
      this.stop(error);
    }
  };

  readonly #onClose = () => {
    // A destroyed stream emits no more data, but still has what it had buffered.
    this.body.off('data', this.#onData);
    for (let chunk: unknown; this.isOpen && (chunk = this.body.read());)
      this.#onData(chunk as Buffer);
    this.stop(requestCutOff());
  };

  #close(): void {
    this.isOpen = false;
    this.body.off('data', this.#onData).off('end', this.#onEnd).off('close', this.#onClose);
    this.backpressure.close();
    this.backpressure.wakeReader();
    this.onClosed?.();
  }
}
