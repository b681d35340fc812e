import { splitChunks, totalLength } from '../common/sizes.js';
import type { Inflow } from './inflow.js';

/** Bytes that wait in memory. Whatever arrives during one write to storage makes the next batch. */
export class Backlog {
  #chunks: Buffer[] = [];

  constructor(private readonly inflow: Inflow) {}

  get isEmpty(): boolean {
    return this.#chunks.length === 0;
  }

  add(chunk: Buffer): void {
    if (chunk.length === 0) return;
    this.#chunks.push(chunk);
    this.inflow.hold(chunk.length);
    this.inflow.wakeReader();
  }

  /** Takes what has arrived, up to `most` bytes. */
  take(most: number): Buffer[] {
    const [batch, rest] = splitChunks(this.#chunks, most);
    this.#chunks = rest;
    this.inflow.release(totalLength(batch));
    return batch;
  }
}
