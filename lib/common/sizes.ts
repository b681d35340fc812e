export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;
export const TiB = 1024 * GiB;

/** `10485760 bytes (10 MiB)`, for messages. */
export function describeSize(bytes: number): string {
  const unit = Object.entries({ TiB, GiB, MiB, KiB }).find(([, size]) => bytes >= size);
  const rounded = unit ? ` (${Number((bytes / unit[1]).toFixed(1))} ${unit[0]})` : '';
  return `${bytes} bytes${rounded}`;
}

/**
 * `10MB`, as people write it, both for 10 MiB and for ten million bytes. It is rounded down, so
 * that a file of the size shown is within the limit.
 */
export function roundSize(bytes: number): string {
  const isDecimal =
    bytes % 100_000 === 0 ? bytes % MiB !== 0 : bytes % 1000 === 0 && bytes % KiB !== 0;
  const step = isDecimal ? 1000 : KiB;
  const power = [4, 3, 2, 1].find((each) => bytes >= step ** each) ?? 0;
  const unit = ['바이트', 'KB', 'MB', 'GB', 'TB'][power];
  return `${Math.floor((bytes * 10) / step ** power) / 10}${unit}`;
}

/** Large buffers make one transfer fast. Many transfers share a budget instead. */
export function bufferSizeAmong(transfers: number): number {
  return Math.max(128 * KiB, Math.min(MiB, Math.floor((16 * MiB) / transfers)));
}

export function totalLength(items: readonly { length: number }[]): number {
  return items.reduce((sum, item) => sum + item.length, 0);
}

/** The first `count` bytes of the chunks and the rest, without copying. */
export function splitChunks(chunks: Buffer[], count: number): [head: Buffer[], rest: Buffer[]] {
  const head: Buffer[] = [];
  const rest: Buffer[] = [];
  for (const chunk of chunks) {
    if (count >= chunk.length) head.push(chunk);
    else if (count <= 0) rest.push(chunk);
    else {
      head.push(chunk.subarray(0, count));
      rest.push(chunk.subarray(count));
    }
    count -= chunk.length;
  }
  return [head, rest];
}
