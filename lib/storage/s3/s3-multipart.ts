import { Readable } from 'node:stream';
import {
  AbortMultipartUploadCommand,
  CompleteMultipartUploadCommand,
  CreateMultipartUploadCommand,
  ListMultipartUploadsCommand,
  ListPartsCommand,
  type Part,
  UploadPartCommand,
  UploadPartCopyCommand,
} from '@aws-sdk/client-s3';
import { MiB } from '../../common/sizes.js';
import { UploadError } from '../../common/upload-error.js';
import type { ByteRange } from '../storage.js';
import { byteRange, ORIGIN, type S3Bucket } from './s3-bucket.js';
import { onStatus } from './s3-watchdog.js';

export const MIN_PART_SIZE = 5 * MiB;
const MAX_PARTS = 10_000;

/** One size for all parts but the last, as Cloudflare R2 demands. Stored uploads depend on it. */
export const partSizeFor = (size: number) =>
  Math.max(1, Math.ceil(size / MAX_PARTS / MIN_PART_SIZE)) * MIN_PART_SIZE;

/** One S3 multipart upload. Parts are numbered from 1. */
export class S3Multipart {
  constructor(
    private readonly bucket: S3Bucket,
    readonly key: string,
    readonly uploadId: string,
  ) {}

  static async begin(bucket: S3Bucket, key: string, origin?: string): Promise<S3Multipart> {
    const Metadata = origin ? { [ORIGIN]: origin } : undefined;
    const command = new CreateMultipartUploadCommand({ ...bucket.address(key), Metadata });
    const { UploadId = '' } = await bucket.watchdog.run((options) =>
      bucket.client.send(command, options),
    );
    return new S3Multipart(bucket, key, UploadId);
  }

  static async *under(bucket: S3Bucket, start: string) {
    let markers = {};
    for (let hasMore = true; hasMore;) {
      const command = new ListMultipartUploadsCommand({
        Bucket: bucket.name,
        Prefix: bucket.prefix + start,
        ...markers,
      });
      const page = await bucket.watchdog.run((options) => bucket.client.send(command, options));
      for (const { Key = '', UploadId = '', Initiated = new Date() } of page.Uploads ?? []) {
        yield {
          multipart: new S3Multipart(bucket, Key.slice(bucket.prefix.length), UploadId),
          begun: Initiated,
        };
      }
      markers = { KeyMarker: page.NextKeyMarker, UploadIdMarker: page.NextUploadIdMarker };
      hasMore = !!page.IsTruncated;
    }
  }

  async upload(
    number: number,
    bytes: Buffer | AsyncIterable<Buffer>,
    length: number,
  ): Promise<void> {
    const { client, watchdog } = this.bucket;
    const controller = new AbortController();
    const stream = Buffer.isBuffer(bytes) ? undefined : Readable.from(bytes, { objectMode: false });
    // The SDK would wait for the rest of a body that has failed.
    stream?.on('error', () => controller.abort());
    const Body = stream ?? (bytes as Buffer);
    const command = new UploadPartCommand({
      ...this.#address,
      PartNumber: number,
      Body,
      ContentLength: length,
    });
    await watchdog
      .run((options) => client.send(command, options), {
        controller,
        isLong: length > MIN_PART_SIZE,
      })
      .finally(() => stream?.destroy());
  }

  async copy(number: number, from: string, range?: ByteRange): Promise<void> {
    const { client, watchdog } = this.bucket;
    const command = new UploadPartCopyCommand({
      ...this.#address,
      PartNumber: number,
      CopySource: this.bucket.copySource(from),
      CopySourceRange: range && byteRange(range),
    });
    await watchdog.run((options) => client.send(command, options), { isLong: !!range });
  }

  async exists(): Promise<boolean> {
    return !!(await this.#listParts(undefined, 1).catch(onStatus(404)));
  }

  /** Refuses unless the parts make up exactly `size` bytes. */
  async complete(size: number): Promise<void> {
    const { client, watchdog } = this.bucket;
    const parts: Part[] = [];
    let marker: string | undefined;
    do {
      const page = await this.#listParts(marker);
      parts.push(...(page.Parts ?? []));
      marker = page.IsTruncated ? page.NextPartNumberMarker : undefined;
    } while (marker);
    if (parts.reduce((sum, { Size = 0 }) => sum + Size, 0) !== size) {
      throw new UploadError('STORAGE_FAILED', "The server's storage has lost part of the file.");
    }
    const Parts = parts.map(({ PartNumber, ETag }) => ({ PartNumber, ETag }));
    const command = new CompleteMultipartUploadCommand({
      ...this.#address,
      MultipartUpload: { Parts },
    });
    await watchdog.run((options) => client.send(command, options), { isLong: true });
  }

  async abort(): Promise<void> {
    const { client, watchdog } = this.bucket;
    const command = new AbortMultipartUploadCommand(this.#address);
    await watchdog.run((options) => client.send(command, options)).catch(onStatus(404));
  }

  get #address() {
    return { ...this.bucket.address(this.key), UploadId: this.uploadId };
  }

  #listParts(marker: string | undefined, most?: number) {
    const { client, watchdog } = this.bucket;
    const command = new ListPartsCommand({
      ...this.#address,
      PartNumberMarker: marker,
      MaxParts: most,
    });
    return watchdog.run((options) => client.send(command, options));
  }
}
