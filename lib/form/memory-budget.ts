import { ChunkList } from '../common/chunk-list.js';
import { MiB, totalLength } from '../common/sizes.js';
import type { ByteSource, TempSource } from '../storage/storage.js';

const MOST_BYTES_IN_PROCESS = 64 * MiB;

let bytesInProcess = 0;

/** One form's share of the memory that a process spends on files under `memoryThreshold`. */
export class MemoryBudget {
  #bytes = 0;

  /** Keeps a file in memory if it is small and there is room. Otherwise `spill` gets all of it. */
  async holdOrSpill(
    source: AsyncGenerator<Buffer[]>,
    threshold: number,
    spill: (source: ByteSource) => Promise<string>,
  ): Promise<TempSource> {
    if (threshold === 0) return spill(source);
    const chunks = new ChunkList();
    let size = 0;
    // Not `for await`, whose end would close the source.
    for (let next = await source.next(); !next.done; next = await source.next()) {
      const length = totalLength(next.value);
      for (const chunk of next.value) chunks.add(chunk);
      if (size + length > threshold || bytesInProcess + length > MOST_BYTES_IN_PROCESS) {
        return spill(this.#drain(chunks, size, source));
      }
      size += length;
      this.#count(length);
    }
    return chunks.takeBuffer();
  }

  release(): void {
    this.#count(-this.#bytes);
  }

  async *#drain(chunks: ChunkList, counted: number, rest: ByteSource): ByteSource {
    yield chunks.take();
    this.#count(-counted);
    yield* rest;
  }

  #count(bytes: number): void {
    this.#bytes += bytes;
    bytesInProcess += bytes;
  }
}
