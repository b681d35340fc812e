import { GiB, MiB } from '../../common/sizes.js';
import { UploadError } from '../../common/upload-error.js';
import type { StoredPart } from '../../storage/storage.js';

const S3_LIMITS = { leastPart: 5 * MiB, mostPart: 5 * GiB, parts: 10_000 };
// Larger parts cost the server less, but a client that is cut off loses those under way.
const USUAL_PART = 32 * MiB;
// A smaller file is still cut into this many, so that several parts can go at once.
const USUAL_COUNT = 16;

/** A file of one part would gain nothing for its extra requests. */
export function suitsParts(size: number): boolean {
  return size > S3_LIMITS.leastPart && size <= S3_LIMITS.mostPart * S3_LIMITS.parts;
}

/** How a file is cut. All parts but the last have one size. Uploads under way depend on it. */
export class Parts {
  readonly partSize: number;

  constructor(private readonly fileSize: number) {
    const sizeFor = (count: number) => Math.ceil(fileSize / count / MiB) * MiB;
    const preferred = Math.min(USUAL_PART, sizeFor(USUAL_COUNT));
    this.partSize = Math.max(preferred, S3_LIMITS.leastPart, sizeFor(S3_LIMITS.parts));
  }

  sizeOf(number: number): number {
    return Math.max(0, Math.min(this.partSize, this.fileSize - (number - 1) * this.partSize));
  }

  /** A part that is too short counts as missing. */
  missingFrom(stored: StoredPart[]): number[] {
    const sizes = new Map(stored.map(({ number, size }) => [number, size]));
    const count = Math.ceil(this.fileSize / this.partSize);
    const numbers = Array.from({ length: count }, (_, index) => index + 1);
    return numbers.filter((number) => sizes.get(number) !== this.sizeOf(number));
  }

  /** Some providers ignore the signed length, so a client could store more than it was allowed. */
  refuseOversized(stored: StoredPart[]): void {
    const part = stored.find(({ number, size }) => size > this.sizeOf(number));
    if (!part) return;
    const message = `Part ${part.number} has ${part.size} bytes, and may have ${this.sizeOf(part.number)}.`;
    throw new UploadError('LENGTH_EXCEEDED', message);
  }
}
