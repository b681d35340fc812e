import { addAbortSignal, type Readable } from 'node:stream';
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
import { Gate, inParallel } from '../../common/concurrency.js';
import { MiB, totalLength } from '../../common/sizes.js';
import type { ByteRange } from '../storage.js';
import { onStatus, S3Watchdog } from './s3-watchdog.js';

export const ORIGIN = 'dext-origin';
export const TEMP_FOLDER = '.tmp/';
const MAX_KEY_BYTES = 1024;
const WINDOW_BYTES = 5 * MiB;
const STREAMED_PARTS_AT_ONCE = 4;

export interface S3Object {
  key: string;
  size: number;
  modified: Date;
  etag: string;
  /** Stands for the temporary object that a save copied this from. */
  origin?: string;
}

export const tempKey = (id: string, ending: string) => `${TEMP_FOLDER}dext-${id}.${ending}`;

/** The form or upload that a key belongs to, if the key is one of our temporary ones. */
export const ownerOfTemp = (key: string) =>
  /^\.tmp\/dext-([0-9a-f]{32})\.([0-9a-f]+\.(form|piece|pointer)|whole|claim)$/.exec(key)?.[1];

export const byteRange = ({ start, end }: ByteRange) => `bytes=${start}-${end}`;

/** The objects under our prefix. Keys here are without the prefix. */
export class S3Bucket {
  readonly watchdog: S3Watchdog;
  /** A streamed part holds one socket while it waits for another, so only a few may run. */
  readonly streamedParts = new Gate(STREAMED_PARTS_AT_ONCE);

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
    return (
      head && {
        ...toObject(key, { ...head, Size: head.ContentLength }),
        origin: head.Metadata?.[ORIGIN],
      }
    );
  }

  /**
   * Fetches a window at a time, so that a slow reader holds none of the client's few sockets.
   * It fails if the object is replaced meanwhile, or does not have `etag`.
   */
  async *get(key: string, range?: ByteRange, etag?: string): AsyncGenerator<Buffer> {
    for (let { start, end } = range ?? { start: 0, end: Infinity }; start <= end;) {
      const Range = byteRange({ start, end: Math.min(start + WINDOW_BYTES - 1, end) });
      const command = new GetObjectCommand({ ...this.address(key), Range, IfMatch: etag });
      const fetching = this.watchdog.run(async (options) => {
        const { Body, ETag, ContentRange = '' } = await this.client.send(command, options);
        const chunks = (await addAbortSignal(
          options.abortSignal,
          Body as Readable,
        ).toArray()) as Buffer[];
        return { chunks, ETag, size: Number(ContentRange.split('/')[1] ?? totalLength(chunks)) };
      });
      // An empty object has no first byte to ask for.
      const window = await (range ? fetching : fetching.catch(onStatus(416)));
      if (!window) return;
      [start, end, etag] = [
        start + totalLength(window.chunks),
        Math.min(end, window.size - 1),
        window.ETag,
      ];
      yield* window.chunks;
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

  async copy(from: string, to: string, origin: string): Promise<void> {
    const command = new CopyObjectCommand({
      ...this.address(to),
      CopySource: this.copySource(from),
      MetadataDirective: 'REPLACE',
      Metadata: { [ORIGIN]: origin },
    });
    await this.watchdog.run((options) => this.client.send(command, options), { isLong: true });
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
