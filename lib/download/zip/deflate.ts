import { promisify } from 'node:util';
import zlib from 'node:zlib';
import { KiB } from '../../common/sizes.js';

const TOO_SMALL_TO_DEFLATE = 128;
const WINDOW_SIZE = 512;
const BYTES_PER_WINDOW = 8 * KiB;
const LEAST_WINDOWS = 8;
const MOST_WINDOWS = 32;
const LEAST_GAIN = 0.04;
const GOLDEN_RATIO = (1 + Math.sqrt(5)) / 2;
const DICTIONARY_SIZE = 32 * KiB;

const deflateRaw = promisify(zlib.deflateRaw);

/** Deflating what is compressed already is slow and gains nothing, so it is tried on a sample. */
export function isWorthDeflating(bytes: Buffer): boolean {
  if (bytes.length <= TOO_SMALL_TO_DEFLATE) return false;
  const sample = sampleOf(bytes);
  return zlib.deflateRawSync(sample, { level: 1 }).length < sample.length * (1 - LEAST_GAIN);
}

/** One small window from each of several equal stretches. */
function sampleOf(bytes: Buffer): Buffer {
  if (bytes.length <= LEAST_WINDOWS * WINDOW_SIZE) return bytes;
  const wanted = Math.floor(bytes.length / BYTES_PER_WINDOW);
  const count = Math.max(LEAST_WINDOWS, Math.min(wanted, MOST_WINDOWS));
  const stretch = bytes.length / count;
  const windows = Array.from({ length: count }, (_, index) => {
    // An even step could hit the same part of every page or record.
    const shift = (((index + 1) * GOLDEN_RATIO) % 1) * (stretch - WINDOW_SIZE);
    const start = Math.floor(index * stretch + shift);
    return bytes.subarray(start, start + WINDOW_SIZE);
  });
  return Buffer.concat(windows);
}

/** A run of a file's bytes. */
export interface Slice {
  bytes: Buffer;
  isCompressible: boolean;
  /** The end of the slice before it in the file. */
  dictionary?: Buffer;
  isLast: boolean;
}

/** The dictionary is a copy, since the slice's memory is used again. */
export const dictionaryOf = (bytes: Buffer) => Buffer.from(bytes.subarray(-DICTIONARY_SIZE));

/** The outputs for a file's slices join into one deflate stream, so they can be made side by side. */
export function deflateSlice({
  bytes,
  isCompressible,
  dictionary,
  isLast,
}: Slice): Promise<Buffer> {
  return deflateRaw(bytes, {
    // Level 0 just copies.
    level: isCompressible ? 1 : 0,
    dictionary: isCompressible ? dictionary : undefined,
    finishFlush: isLast ? zlib.constants.Z_FINISH : zlib.constants.Z_SYNC_FLUSH,
    chunkSize: bytes.length + KiB,
  });
}
