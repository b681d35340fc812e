import { inParallel } from '../../common/concurrency.js';
import { randomId } from '../../common/ids.js';
import { TiB } from '../../common/sizes.js';
import type { ByteSource, SourceFile, TempSource } from '../storage.js';
import { fileChanged } from '../file-changed.js';
import { type Cut, cut, storeEach } from './cuts.js';
import type { CopySource, S3Bucket, WriteOptions } from './s3-bucket.js';
import { retryWhileBusy } from './s3-connection.js';
import { isCopyRefused, S3Failure } from './s3-failure.js';
import { partSizeFor, type Piece, type S3Multipart } from './s3-multipart.js';
import { ownerOfTemp } from './temp-keys.js';
import { undoOnFailure } from './undo.js';
import { writeInParts } from './write-in-parts.js';

const PARTS_PER_MAX_COPY = 20;

type FillPart = (multipart: S3Multipart, number: number, piece: Piece) => Promise<void>;

/** Writes one object of any size, whole or not at all. */
export class S3Writer {
  /** Buckets from which S3 has refused a copy, but whose bytes could be streamed. */
  readonly #streamsFrom = new WeakSet<S3Bucket>();

  constructor(
    private readonly bucket: S3Bucket,
    private readonly maxCopySize: number,
  ) {}

  /** Writes a temporary object as its bytes arrive. */
  stream(key: string, source: ByteSource, maxSize: number): Promise<void> {
    // The object may have landed although its answer did not.
    return undoOnFailure(this.#stream(key, source, Math.min(maxSize, TiB)), () =>
      this.bucket.remove([key]),
    );
  }

  /** A temporary file is copied inside S3. */
  write(key: string, source: TempSource, size: number, options: WriteOptions = {}): Promise<void> {
    if (Buffer.isBuffer(source)) return this.bucket.put(key, source, options);
    const from = { bucket: this.bucket, key: this.bucket.keyOf(source) };
    return this.#copy(from, key, size, options, (multipart, number, piece) =>
      multipart.fill(number, [piece]),
    );
  }

  /** Copies inside S3 if the source is the object `from` and S3 agrees, and else streams. */
  async copyIn(
    key: string,
    source: SourceFile,
    from: CopySource | undefined,
    options: WriteOptions,
  ) {
    if (from && !this.#streamsFrom.has(from.bucket)) {
      try {
        return await this.#copy(from, key, source.size, options, (multipart, number, piece) =>
          multipart.copy(number, piece, from),
        );
      } catch (error) {
        if (!isCopyRefused(error)) throw error;
      }
    }
    await retryWhileVoided(() => this.#stream(key, batchesOf(source), source.size, options));
    // A server that lacks only the copy of parts still copies small objects.
    if (from && source.size <= this.maxCopySize) this.#streamsFrom.add(from.bucket);
  }

  async #stream(key: string, source: ByteSource, maxSize: number, options: WriteOptions = {}) {
    const cuts = cut(source, partSizeFor(maxSize));
    const first = (await cuts.next()).value as Cut;
    async function* all() {
      yield first;
      yield* cuts;
    }
    const upload = async (multipart: S3Multipart) => {
      let [parts, size] = [0, 0];
      await storeEach(all(), (bytes) => {
        size += bytes.length;
        return multipart.upload(++parts, bytes);
      });
      return size;
    };
    const writing = first.isLast
      ? this.bucket.put(key, first.bytes, options)
      : writeInParts(this.bucket, { ...options, key, owner: ownerOrNew(key) }, upload);
    await writing.finally(() => cuts.return(null));
  }

  #copy(from: CopySource, key: string, size: number, options: WriteOptions, fill: FillPart) {
    if (size <= this.maxCopySize) return this.bucket.copy(from, key, options);
    const partSize = Math.max(partSizeFor(size), Math.floor(this.maxCopySize / PARTS_PER_MAX_COPY));
    const pieces = Array.from({ length: Math.ceil(size / partSize) }, (_, index) => {
      const start = index * partSize;
      return { key: from.key, start, length: Math.min(partSize, size - start) };
    });
    const fillAll = async (multipart: S3Multipart) => {
      await inParallel(pieces, (piece, index) => fill(multipart, index + 1, piece));
      // Ceph takes no notice of the ETag that is given for the copy of a part.
      if (from.etag && (await from.bucket.head(from.key))?.etag !== from.etag) throw fileChanged();
      return size;
    };
    const target = { ...options, key, owner: ownerOrNew(from.key) };
    return retryWhileVoided(() => writeInParts(this.bucket, target, fillAll));
  }
}

/** A 409 at its completion voids a multipart upload, so all of it is done again. */
const retryWhileVoided = (write: () => Promise<void>) =>
  retryWhileBusy(
    write,
    (error) => error instanceof S3Failure && error.operation === 'CompleteMultipartUpload',
  );

async function* batchesOf(source: SourceFile): ByteSource {
  for await (const chunk of source.read()) yield [chunk];
}

const ownerOrNew = (key: string) => ownerOfTemp(key) ?? randomId();
