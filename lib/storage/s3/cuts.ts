import { ChunkList } from '../../common/chunk-list.js';
import { MiB } from '../../common/sizes.js';
import type { ByteSource } from '../storage.js';

// Round trips bound an upload's speed, so it sends several cuts at once. Beyond one cut for
// each upload, they share one budget of memory.
const CUTS_AT_ONCE = 4;
const SHARED_BYTES = 64 * MiB;
let bytesInFlight = 0;

/** Bytes in memory, on their way to becoming a piece or a part. */
export interface Cut {
  bytes: Buffer;
  isLast: boolean;
}

/** Cuts a source at each multiple of `size`, counting from `position`. It gives at least one cut. */
export async function* cut(source: ByteSource, size: number, position = 0): AsyncGenerator<Cut> {
  const held = new ChunkList();
  let room = size - (position % size);
  for await (const batch of source) {
    for (const chunk of batch) held.add(chunk);
    for (; held.length > room; room = size) yield { bytes: held.takeBuffer(room), isLast: false };
  }
  yield { bytes: held.takeBuffer(), isLast: true };
}

/** Stores cuts while later ones arrive. Nothing is still being stored when it ends or throws. */
export async function storeEach(
  cuts: AsyncIterable<Cut>,
  store: (bytes: Buffer) => Promise<void>,
): Promise<void> {
  // One that fails stays here, for the next wait to find.
  const flights = new Set<Promise<unknown>>();
  let hasFailed = false;
  const isFull = (length: number) =>
    hasFailed || flights.size >= CUTS_AT_ONCE || bytesInFlight + length > SHARED_BYTES;
  try {
    for await (const { bytes } of cuts) {
      const { length } = bytes;
      while (flights.size > 0 && isFull(length)) await Promise.race(flights);
      bytesInFlight += length;
      const flight: Promise<unknown> = store(bytes)
        .finally(() => (bytesInFlight -= length))
        .then(() => flights.delete(flight));
      flights.add(flight);
      flight.catch(() => (hasFailed = true));
    }
    await Promise.all(flights);
  } finally {
    await Promise.allSettled(flights);
  }
}
