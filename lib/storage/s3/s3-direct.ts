import type { DirectStore, Layout, PartialUpload, StoredPart } from '../storage.js';
import type { S3Bucket } from './s3-bucket.js';
import { ifMissing, S3Failure } from './s3-failure.js';
import { S3Multipart } from './s3-multipart.js';
import { isJoined, layoutOf, type S3Layout } from './s3-partials.js';
import { newPieceKey, wholeKey } from './temp-keys.js';

const isPartReplaced = (error: unknown) =>
  error instanceof S3Failure && error.s3Code === 'InvalidPart';

/**
 * A multipart upload that a client fills by signed URLs. Its key and layouts are those of any other
 * resumable upload, so S3Partials checks and removes it, and so does the sweep of an older server.
 */
export class S3Direct implements DirectStore {
  constructor(private readonly bucket: S3Bucket) {}

  async begin({ id }: PartialUpload): Promise<S3Layout> {
    const { bucket } = this;
    await bucket.signer.checkReady();
    // An empty piece comes first, since on MinIO only a piece leads the sweep to a multipart upload.
    await bucket.put(newPieceKey(id), Buffer.alloc(0));
    const { uploadId } = await S3Multipart.begin(bucket, wholeKey(id));
    return { uploadId, parts: 0, pieces: [] };
  }

  signPart(upload: PartialUpload, number: number, size: number, lifetimeMs: number) {
    return this.#multipart(upload).signPart(number, size, lifetimeMs);
  }

  async list(upload: PartialUpload): Promise<StoredPart[] | 'joined' | 'lost'> {
    const parts = layoutOf(upload.layout).uploadId
      ? await this.#multipart(upload).listParts().catch(ifMissing)
      : undefined;
    if (!parts && (await isJoined(this.bucket, upload))) return 'joined';
    return (
      parts?.map(({ PartNumber = 0, Size = 0, ETag = '' }) => ({
        number: PartNumber,
        size: Size,
        etag: ETag,
      })) ?? 'lost'
    );
  }

  async join(upload: PartialUpload, parts: StoredPart[] | 'joined'): Promise<Layout | undefined> {
    if (parts !== 'joined') {
      const listed = parts.map(({ number, etag }) => ({ PartNumber: number, ETag: etag }));
      // The answer can be lost, and the SDK's next attempt then finds no upload.
      await this.#multipart(upload)
        .completeWith(listed)
        .catch((error) => isPartReplaced(error) || ifMissing(error));
      if (!(await isJoined(this.bucket, upload))) return undefined;
    }
    return { parts: 0, pieces: [{ key: wholeKey(upload.id), length: upload.size }] };
  }

  #multipart({ id, layout }: PartialUpload): S3Multipart {
    return new S3Multipart(this.bucket, wholeKey(id), layoutOf(layout).uploadId ?? '');
  }
}
