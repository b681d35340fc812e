import { on } from 'node:events';
import type { ReadBuffers } from '../../common/read-buffers.js';
import { KiB } from '../../common/sizes.js';
import { deflateSlice } from './deflate.js';
import { ZipContainer } from './zip-container.js';
import { type Piece, readPieces } from './zip-pieces.js';
import type { PlannedEntry } from './zip-plan.js';

// Node has four threads, which the app's file and DNS calls need too.
const PIECES_AT_ONCE = 3;
const LEAST_WRITE_SIZE = 32 * KiB;

/** The bytes of a zip. Leaving the loop stops the work and closes the open file. */
export async function* zipChunks(
  makePlan: () => Promise<PlannedEntry[]>,
  buffers: ReadBuffers,
): AsyncGenerator<Buffer> {
  const plan = await makePlan();
  const zip = new ZipContainer();
  // Iterating the stream itself would copy even the large chunks in order to join them.
  const events = on(zip.output, 'data', { close: ['end'], highWaterMark: 1 });
  const filling = fill(zip, plan, buffers).catch((error: Error) => zip.output.destroy(error));
  try {
    yield* joinSmall(events as AsyncIterable<[Buffer]>);
  } finally {
    zip.stop();
    await filling;
  }
}

/** Reads and deflates a few pieces ahead of the one that is written. */
async function fill(zip: ZipContainer, plan: PlannedEntry[], buffers: ReadBuffers): Promise<void> {
  const queue: { piece: Piece; packing: Promise<Buffer> }[] = [];
  const writeAllBut = async (count: number) => {
    for (const { piece, packing } of queue.splice(0, queue.length - count))
      await zip.write(piece.head, await packing, piece.isLast);
  };
  for await (const piece of readPieces(plan, buffers)) {
    const packing = piece.head.isStored
      ? Promise.resolve(piece.bytes)
      : deflateSlice(piece).finally(() => buffers.giveBack(piece.bytes));
    // `packing` is awaited only in its turn, if at all.
    packing.catch(() => undefined);
    queue.push({ piece, packing });
    await writeAllBut(PIECES_AT_ONCE - 1);
  }
  await writeAllBut(0);
  zip.finish();
}

/** archiver emits each field of a header by itself, and each would cost a write to the socket. */
async function* joinSmall(events: AsyncIterable<[Buffer]>): AsyncGenerator<Buffer> {
  const small: Buffer[] = [];
  let held = 0;
  for await (const [chunk] of events) {
    const isLarge = chunk.length >= LEAST_WRITE_SIZE;
    if (!isLarge) small.push(chunk);
    if ((held += chunk.length) < LEAST_WRITE_SIZE) continue;
    held = 0;
    if (small.length > 0) yield Buffer.concat(small.splice(0));
    if (isLarge) yield chunk;
  }
  if (small.length > 0) yield Buffer.concat(small);
}
