import { MessageChannel, type MessagePort } from 'node:worker_threads';
import { KiB } from './sizes.js';

// Node gives each chunk of a request fresh memory, which only a collection would free. In a small
// heap V8 then runs full collections without a pause, and a large upload takes twice as long.

const LEAST_BYTES = 16 * KiB;

const disposable = new WeakSet<ArrayBufferLike>();
let closedPort: MessagePort | undefined;

const hasOwnMemory = (chunk: Buffer) =>
  chunk.length >= LEAST_BYTES && chunk.length === chunk.buffer.byteLength;

/** Says that nothing outside this module has seen the chunk. */
export function markDisposable(chunk: Buffer): void {
  if (hasOwnMemory(chunk)) disposable.add(chunk.buffer);
}

/** Empties the marked chunks at once. A slice of one is left alone: the rest is still needed. */
export function dispose(chunks: Buffer[]): void {
  const memory = chunks
    .filter((chunk) => hasOwnMemory(chunk) && disposable.delete(chunk.buffer))
    .map((chunk) => chunk.buffer as ArrayBuffer);
  // What is transferred to a closed port is freed. Node 20 has no `ArrayBuffer.transfer`.
  if (memory.length > 0) (closedPort ??= openAndClose()).postMessage(null, memory);
}

function openAndClose(): MessagePort {
  const { port1 } = new MessageChannel();
  port1.close();
  return port1;
}
