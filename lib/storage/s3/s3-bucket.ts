import type { Readable } from 'node:stream';
import {
  CopyObjectCommand,
  DeleteObjectCommand,
  GetObjectCommand,
  HeadObjectCommand,
  ListObjectsV2Command,
  PutObjectCommand,
} from '@aws-sdk/client-s3';
import { Semaphore, inParallel } from '../../common/concurrency.js';
import { UploadError } from '../../common/upload-error.js';
import type { ByteRange } from '../storage.js';
import { type ObjectHeaders, type ObjectParameters, ORIGIN } from './object-parameters.js';
import { readObject } from './read-object.js';
import { bulkDelete, type S3Connection } from './s3-connection.js';
import { ifMissing, isDoubtful, s3StatusOf } from './s3-failure.js';
import type { UrlSigner } from './url-signer.js';

const MAX_KEY_BYTES = 1024;
export const MAX_BULK_DELETE = 1000;
const BUCKET_TRUSTED_MS = 60_000;

export interface S3Object {
  key: string;
  size: number;
  modified: Date;
  etag: string;
  /** Stands for the bytes that a save wrote this from. */
  origin?: string;
}

/** An object to copy, in this bucket or in another that the same client reaches. */
export interface CopySource {
  bucket: S3Bucket;
  key: string;
  /** Makes the copy fail if the object has been replaced. */
  etag?: string;
}

export interface WriteOptions {
  headers?: ObjectHeaders;
  /** Asks for a 412 if the key is taken. Many servers write all the same. */
  ifNew?: boolean;
}

export const brokenListing = () =>
  new UploadError('STORAGE_FAILED', "The server's storage gave a listing that breaks off.");

/** The objects under our prefix. Keys here are without the prefix. */
export class S3Bucket {
  /** Parts that pass through this process. A streamed one holds a socket and waits for another. */
  readonly relays = { buffered: new Semaphore(8), streamed: new Semaphore(4) };

  constructor(
    readonly connection: S3Connection,
    readonly signer: UrlSigner,
    readonly name: string,
    readonly prefix: string,
    private readonly parameters: ObjectParameters,
  ) {}

  address(key: string) {
    return { Bucket: this.name, Key: this.prefix + key };
  }

  /** All that a call needs to create an object. */
  newObject(key: string, headers: ObjectHeaders = {}) {
    const Metadata = { ...this.parameters.Metadata, ...headers.Metadata };
    return { ...this.parameters, ...headers, Metadata, ...this.address(key) };
  }

  locationOf(key: string): string {
    return `s3://${this.name}/${this.prefix}${key}`;
  }

  keyOf(location: string): string {
    return location.slice(this.locationOf('').length);
  }

  copySource(key: string): string {
    const root = this.name.startsWith('arn:') ? `${this.name}/object` : this.name;
    return `${root}/${this.prefix}${key}`.split('/').map(encodeURIComponent).join('/');
  }

  fits(key: string): boolean {
    return Buffer.byteLength(this.prefix + key) <= MAX_KEY_BYTES;
  }

  /** Finds nothing in a bucket that is missing, either: see `checkExists`. */
  async head(key: string): Promise<S3Object | undefined> {
    const command = new HeadObjectCommand(this.address(key));
    const head = await this.connection.send(command).catch((error) => this.#ifGone(key, error));
    if (!head) return undefined;
    const object = toObject(key, { ...head, Size: head.ContentLength });
    return { ...object, origin: head.Metadata?.[ORIGIN] };
  }

  /** Throws if the bucket is missing. Unlike a HEAD, a listing says why it failed. */
  async checkExists(): Promise<void> {
    const isTrusted = performance.now() - this.connection.lastSuccess < BUCKET_TRUSTED_MS;
    if (!isTrusted) await this.hasAny('');
  }

  async hasAny(start: string): Promise<boolean> {
    return !(await this.list(start, 1).next()).done;
  }

  get(key: string, range?: ByteRange, etag?: string): AsyncGenerator<Buffer> {
    return readObject(this.connection, this.address(key), range, etag);
  }

  async put(key: string, Body: Buffer, { headers, ifNew }: WriteOptions = {}): Promise<void> {
    const input = { ...this.newObject(key, headers), Body };
    const put = (IfNoneMatch?: string) =>
      this.connection.send(new PutObjectCommand({ ...input, IfNoneMatch }));
    await (ifNew ? this.connection.prefer('conditional put', () => put('*'), put) : put());
  }

  async copy(from: CopySource, to: string, { headers, ifNew }: WriteOptions): Promise<void> {
    const input = {
      ...this.newObject(to, headers),
      CopySource: from.bucket.copySource(from.key),
      CopySourceIfMatch: from.etag,
      MetadataDirective: 'REPLACE' as const,
      TaggingDirective:
        (this.parameters.Tagging ?? from.bucket.parameters.Tagging)
          ? ('REPLACE' as const)
          : undefined,
    };
    const copy = (IfNoneMatch?: string) =>
      this.connection.send(new CopyObjectCommand({ ...input, IfNoneMatch }), { isLong: true });
    await (ifNew ? this.connection.prefer('conditional copy', () => copy('*'), copy) : copy());
  }

  async remove(keys: string[]): Promise<void> {
    const oneByOne = (some: string[]) =>
      inParallel(some, (key) => this.connection.send(new DeleteObjectCommand(this.address(key))));
    if (keys.length < 2) return oneByOne(keys);

    for (let start = 0; start < keys.length; start += MAX_BULK_DELETE) {
      const batch = keys.slice(start, start + MAX_BULK_DELETE);
      const inBulk = async () => {
        const command = bulkDelete(
          this.name,
          batch.map((key) => this.prefix + key),
        );
        const { Errors = [] } = await this.connection.send(command);
        if (Errors.length > 0) await oneByOne(batch);
      };
      await this.connection.prefer('bulk delete', inBulk, () => oneByOne(batch));
    }
  }

  /** Where the server can tell, it spares an object that has replaced this one since it was seen. */
  async removeUnchanged({ key, etag }: S3Object): Promise<void> {
    const remove = (IfMatch?: string) =>
      this.connection.send(new DeleteObjectCommand({ ...this.address(key), IfMatch }));
    await this.connection
      .prefer('conditional delete', () => remove(etag), remove)
      .catch((error) => s3StatusOf(error) === 412 || ifMissing(error));
  }

  async *list(start: string, MaxKeys?: number): AsyncGenerator<S3Object> {
    let from: { ContinuationToken?: string; StartAfter?: string } = {};
    for (;;) {
      const input = { Bucket: this.name, Prefix: this.prefix + start, MaxKeys, ...from };
      const page = await this.connection.send(new ListObjectsV2Command(input));
      const items = page.Contents ?? [];
      if (from.StartAfter && items.some(({ Key }) => Key === from.StartAfter))
        throw brokenListing();
      for (const item of items) yield toObject(item.Key?.slice(this.prefix.length) ?? '', item);
      if (!page.IsTruncated) return;

      const [token, lastKey] = [page.NextContinuationToken, items.at(-1)?.Key];
      if (token ? token === from.ContinuationToken : !lastKey) throw brokenListing();
      from = token ? { ContinuationToken: token } : { StartAfter: lastKey };
    }
  }

  /** Where a HEAD's 404 does not show whose it is, a GET must bring S3's own error code. */
  async #ifGone(key: string, headError: unknown): Promise<undefined> {
    if (!isDoubtful(headError)) return ifMissing(headError);
    const command = new GetObjectCommand({ ...this.address(key), Range: 'bytes=0-0' });
    const found = await this.connection
      .send(command)
      .catch((error) => (s3StatusOf(error) === 416 ? { Body: undefined } : ifMissing(error)));
    if (!found) return undefined;
    (found.Body as Readable | undefined)?.destroy();
    throw headError;
  }
}

function toObject(
  key: string,
  item: { Size?: number; LastModified?: Date; ETag?: string },
): S3Object {
  return {
    key,
    size: item.Size ?? 0,
    modified: item.LastModified ?? new Date(),
    etag: item.ETag ?? '',
  };
}
