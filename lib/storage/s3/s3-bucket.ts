import type { Readable } from 'node:stream';
import {
  CopyObjectCommand,
  DeleteObjectCommand,
  GetObjectCommand,
  HeadBucketCommand,
  HeadObjectCommand,
  ListObjectsV2Command,
  PutObjectCommand,
  type S3Client,
} from '@aws-sdk/client-s3';
import { inParallel } from '../../common/concurrency.js';
import type { ByteRange } from '../storage.js';
import { onStatus, S3Watchdog } from './s3-watchdog.js';

export const TEMP_FOLDER = '.tmp/';
const MAX_KEY_BYTES = 1024;

export interface S3Object {
  key: string;
  size: number;
  modified: Date;
  etag: string;
}

export const tempKey = (id: string, ending: string) => `${TEMP_FOLDER}dext-${id}.${ending}`;

/** The form or upload that a key belongs to, if the key is one of our temporary ones. */
export const ownerOfTemp = (key: string) =>
  /^\.tmp\/dext-([0-9a-f]{32})\.([0-9a-f]+\.(form|piece|pointer)|whole|claim)$/.exec(key)?.[1];

export const byteRange = ({ start, end }: ByteRange) => `bytes=${start}-${end}`;

/** The objects under our prefix. Keys here are without the prefix. */
export class S3Bucket {
  readonly watchdog: S3Watchdog;

  constructor(
    readonly client: S3Client,
    readonly name: string,
    readonly prefix: string,
  ) {
    this.watchdog = new S3Watchdog((options) =>
      client.send(new HeadBucketCommand({ Bucket: name }), options),
    );
  }

  address(key: string) {
    return { Bucket: this.name, Key: this.prefix + key };
  }

  locationOf(key: string): string {
    return `s3://${this.name}/${this.prefix}${key}`;
  }

  keyOf(location: string): string {
    return location.slice(this.locationOf('').length);
  }

  copySource(key: string): string {
    return `${this.name}/${this.prefix}${key}`.split('/').map(encodeURIComponent).join('/');
  }

  fits(key: string): boolean {
    return Buffer.byteLength(this.prefix + key) <= MAX_KEY_BYTES;
  }

  async head(key: string): Promise<S3Object | undefined> {
    const command = new HeadObjectCommand(this.address(key));
    const head = await this.watchdog
      .run((options) => this.client.send(command, options))
      .catch(onStatus(404));
    return head && toObject(key, { ...head, Size: head.ContentLength });
  }

  /** With `etag`, it fails if the object has been replaced. */
  async *get(key: string, range?: ByteRange, etag?: string): AsyncGenerator<Buffer> {
    const command = new GetObjectCommand({
      ...this.address(key),
      Range: range && byteRange(range),
      IfMatch: etag,
    });
    const controller = new AbortController();
    const { Body } = await this.watchdog.run(
      (options) => this.client.send(command, options),
      controller,
    );
    const body = Body as Readable;
    controller.signal.addEventListener('abort', () => body.destroy(new Error('S3 fell silent.')));
    const chunks = body[Symbol.asyncIterator]() as AsyncIterator<Buffer>;
    try {
      for (;;) {
        const next = await this.watchdog.run(() => chunks.next(), controller);
        if (next.done) return;
        yield next.value;
      }
    } finally {
      body.destroy();
    }
  }

  async put(key: string, body: Buffer, onlyIfNew = false): Promise<void> {
    const command = new PutObjectCommand({
      ...this.address(key),
      Body: body,
      IfNoneMatch: onlyIfNew ? '*' : undefined,
    });
    await this.watchdog.run((options) => this.client.send(command, options));
  }

  async copy(from: string, to: string): Promise<void> {
    const command = new CopyObjectCommand({
      ...this.address(to),
      CopySource: this.copySource(from),
    });
    await this.watchdog.run((options) => this.client.send(command, options));
  }

  /** One call for each key: S3's clones disagree on the checksum that a bulk delete needs. */
  async remove(keys: string[]): Promise<void> {
    await inParallel(keys, (key) =>
      this.watchdog.run((options) =>
        this.client.send(new DeleteObjectCommand(this.address(key)), options),
      ),
    );
  }

  async *list(start: string, pageSize?: number): AsyncGenerator<S3Object> {
    let token: string | undefined;
    do {
      const command = new ListObjectsV2Command({
        Bucket: this.name,
        Prefix: this.prefix + start,
        MaxKeys: pageSize,
        ContinuationToken: token,
      });
      const page = await this.watchdog.run((options) => this.client.send(command, options));
      for (const item of page.Contents ?? [])
        yield toObject(item.Key?.slice(this.prefix.length) ?? '', item);
      token = page.IsTruncated ? page.NextContinuationToken : undefined;
    } while (token);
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
