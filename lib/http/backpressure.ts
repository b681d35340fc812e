import type { Readable } from 'node:stream';
import { markDisposable } from '../common/disposable-chunks.js';
import { bufferSizeAmong, MiB } from '../common/sizes.js';
import { privacyOf } from './body-privacy.js';

/** What all requests together may bring in one turn of the event loop, while other routes wait. */
const BYTES_PER_TURN = 2 * MiB;

/**
 * Pauses and resumes a request's body: it flows while few of its bytes wait in memory. When many
 * bodies arrive at once they take turns, in the order in which they came to wait.
 */
export class Backpressure {
  static #open = 0;
  static #bytesThisTurn = 0;
  static #awaitsTurnEnd = false;
  static readonly #waiting = new Set<Backpressure>();

  #heldBytes = 0;
  #isOpen = true;
  #reader?: () => void;
  readonly #isPrivate: () => boolean;

  /** Make it before listening to the body. */
  constructor(private readonly body: Readable) {
    Backpressure.#open++;
    this.#isPrivate = privacyOf(body);
  }

  /** Takes each chunk as the body gave it. */
  noteArrival(chunk: Buffer): void {
    if (this.#isPrivate()) markDisposable(chunk);
  }

  /** Counts bytes that have come, and now wait in memory. */
  hold(bytes: number): void {
    this.#heldBytes += bytes;
    if (!this.#isOpen) return;
    Backpressure.#bytesThisTurn += bytes;
    Backpressure.#awaitTurnEnd();
    if (this.#isFull) this.body.pause();
    else if (Backpressure.#bytesThisTurn >= BYTES_PER_TURN) this.#wait();
  }

  /** Counts bytes that have left memory. */
  release(bytes: number): void {
    this.#heldBytes -= bytes;
    if (!this.#isOpen || this.#isFull || !this.body.isPaused()) return;
    if (Backpressure.#waiting.size > 0) this.#wait();
    else this.body.resume();
  }

  /** The body's one reader waits here for more to happen. */
  untilWoken(): Promise<void> {
    return new Promise((resolve) => (this.#reader = resolve));
  }

  wakeReader(): void {
    // After this turn of the event loop, so that the chunks it brings go into one batch.
    if (this.#reader) setImmediate(this.#reader);
    this.#reader = undefined;
  }

  /** From now on the body is left as it is, paused or flowing. */
  close(): void {
    if (this.#isOpen) Backpressure.#open--;
    this.#isOpen = false;
    Backpressure.#waiting.delete(this);
  }

  get #isFull(): boolean {
    return this.#heldBytes >= bufferSizeAmong(Backpressure.#open);
  }

  #wait(): void {
    this.body.pause();
    Backpressure.#waiting.add(this);
  }

  static #awaitTurnEnd(): void {
    if (!Backpressure.#awaitsTurnEnd) setImmediate(() => Backpressure.#startTurn());
    Backpressure.#awaitsTurnEnd = true;
  }

  static #startTurn(): void {
    Backpressure.#awaitsTurnEnd = false;
    Backpressure.#bytesThisTurn = 0;
    // Half of the turn is left to those that flow already, so that few are stopped in mid-batch.
    let places = BYTES_PER_TURN / 2 / bufferSizeAmong(Backpressure.#open);
    for (const backpressure of Backpressure.#waiting) {
      if (places-- <= 0) return Backpressure.#awaitTurnEnd();
      Backpressure.#waiting.delete(backpressure);
      if (!backpressure.#isFull) backpressure.body.resume();
    }
  }
}
