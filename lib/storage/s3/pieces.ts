import { splitChunks, totalLength } from '../../common/sizes.js';
import type { ByteSource } from '../storage.js';

/**
 * Cuts a source at each multiple of `size`, counting from `position`, and stores each piece while
 * the next one arrives. Nothing is still being stored when it ends or throws.
 */
export async function storeInPieces(
  source: ByteSource,
  size: number,
  position: number,
  store: (piece: Buffer, isLast: boolean) => Promise<void>,
): Promise<void> {
  let storing: Promise<void> = Promise.resolve();
  let chunks: Buffer[] = [];
  let held = 0;
  try {
    for await (const batch of source) {
      chunks.push(...batch);
      held += totalLength(batch);
      for (let room = size - (position % size); held > room; room = size) {
        const [piece, rest] = splitChunks(chunks, room);
        [chunks, held, position] = [rest, held - room, position + room];
        await storing;
        storing = store(Buffer.concat(piece), false);
        storing.catch(() => undefined);
      }
    }
    await storing;
    await store(Buffer.concat(chunks), true);
  } finally {
    await storing.catch(() => undefined);
  }
}

/** Undoing is best effort: S3 may be down, and then the sweep does it later. */
export async function undoOnFailure<T>(work: Promise<T>, undo: () => Promise<unknown> | undefined) {
  try {
    return await work;
  } catch (error) {
    const undoing = undo()?.catch(() => undefined);
    // Waiting for a silent S3 a second time would hold up the 503.
    if ((error as { status?: number }).status !== 503) await undoing;
    throw error;
  }
}
