import { inParallel } from '../../common/concurrency.js';
import { randomId } from '../../common/ids.js';
import { TiB } from '../../common/sizes.js';
import type { ByteSource, TempSource } from '../storage.js';
import { type Cut, cut, storeEach } from './pieces.js';
import type { S3Bucket, WriteOptions } from './s3-bucket.js';
import { retryWhileBusy } from './s3-connection.js';
import { partSizeFor } from './s3-multipart.js';
import { ownerOfTemp } from './temp-keys.js';
import { undoOnFailure } from './undo.js';
import { writeInParts } from './write-in-parts.js';

const PARTS_PER_MAX_COPY = 20;

/** Writes one object of any size, whole or not at all. */
export class S3Writer {
  constructor(
    private readonly bucket: S3Bucket,
    private readonly maxCopySize: number,
  ) {}

  /** Writes a temporary object as its bytes arrive. */
  async stream(key: string, source: ByteSource, maxSize: number): Promise<void> {
    const cuts = cut(source, partSizeFor(Math.min(maxSize, TiB)));
    const first = (await cuts.next()).value as Cut;
    async function* all() {
      yield first;
      yield* cuts;
    }
    const writing = first.isLast ? this.bucket.put(key, first.bytes) : this.#upload(key, all());
    // The object may have landed although its answer did not.
    await undoOnFailure(writing, () => this.bucket.remove([key])).finally(() => cuts.return(null));
  }

  /** A temporary file is copied inside S3. */
  write(key: string, source: TempSource, size: number, options: WriteOptions = {}): Promise<void> {
    if (Buffer.isBuffer(source)) return this.bucket.put(key, source, options);
    const from = this.bucket.keyOf(source);
    if (size <= this.maxCopySize) return this.bucket.copy(from, key, options);
    return retryWhileBusy(() => this.#copyInParts(from, key, size, options));
  }

  #upload(key: string, cuts: AsyncIterable<Cut>): Promise<void> {
    return writeInParts(this.bucket, { key, owner: ownerOrNew(key) }, async (multipart) => {
      let [parts, size] = [0, 0];
      await storeEach(cuts, (bytes) => {
        size += bytes.length;
        return multipart.upload(++parts, bytes);
      });
      return size;
    });
  }

  #copyInParts(from: string, key: string, size: number, options: WriteOptions): Promise<void> {
    const partSize = Math.max(partSizeFor(size), Math.floor(this.maxCopySize / PARTS_PER_MAX_COPY));
    const stretches = Array.from({ length: Math.ceil(size / partSize) }, (_, index) => {
      const start = index * partSize;
      return { key: from, start, length: Math.min(partSize, size - start) };
    });
    return writeInParts(
      this.bucket,
      { ...options, key, owner: ownerOrNew(from) },
      async (multipart) => {
        await inParallel(stretches, (stretch, index) => multipart.fill(index + 1, [stretch]));
        return size;
      },
    );
  }
}

const ownerOrNew = (key: string) => ownerOfTemp(key) ?? randomId();
