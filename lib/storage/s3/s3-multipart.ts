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
import { inParallel } from '../../common/concurrency.js';
import { MiB, TiB, totalLength } from '../../common/sizes.js';
import { bytesLost } from '../../common/upload-error.js';
import type { ObjectHeaders } from './object-parameters.js';
import { byteRange } from './read-object.js';
import { brokenListing, type CopySource, type S3Bucket } from './s3-bucket.js';
import { ifMissing } from './s3-failure.js';

export const MIN_PART_SIZE = 5 * MiB;
const MAX_PARTS = 10_000;

/** One size for all parts but the last, as Cloudflare R2 demands. Stored uploads depend on it. */
export function partSizeFor(maxSize: number): number {
  const size = Number.isFinite(maxSize) ? maxSize : TiB;
  return Math.max(1, Math.ceil(size / MAX_PARTS / MIN_PART_SIZE)) * MIN_PART_SIZE;
}

/** Stored bytes that are to become a part: an object, or with `start` a stretch of one. */
export interface Piece {
  key: string;
  length: number;
  start?: number;
}

const rangeOf = ({ start = 0, length }: Piece) => ({ start, end: start + length - 1 });
const sizeOf = (parts: Part[]) => parts.reduce((sum, { Size = 0 }) => sum + Size, 0);

/** For pieces that are small enough to be held together. */
export async function joinPieces(bucket: S3Bucket, pieces: Piece[]): Promise<Buffer> {
  const chunks = pieces.map((): Buffer[] => []);
  await inParallel(pieces, async (piece, index) => {
    if (piece.length === 0) return;
    for await (const chunk of bucket.get(piece.key, rangeOf(piece))) chunks[index]?.push(chunk);
  });
  if (totalLength(chunks.flat()) !== totalLength(pieces)) throw bytesLost();
  return Buffer.concat(chunks.flat());
}

/** One S3 multipart upload. Parts are numbered from 1. */
export class S3Multipart {
  readonly #written: Part[] = [];

  constructor(
    private readonly bucket: S3Bucket,
    readonly key: string,
    readonly uploadId: string,
  ) {}

  static async begin(bucket: S3Bucket, key: string, headers?: ObjectHeaders) {
    const command = new CreateMultipartUploadCommand(bucket.newObject(key, headers));
    const { UploadId = '' } = await bucket.connection.send(command);
    return new S3Multipart(bucket, key, UploadId);
  }

  /** MinIO finds only those whose key is exactly `start`. */
  static async *under(bucket: S3Bucket, start: string) {
    let markers: { KeyMarker?: string; UploadIdMarker?: string } = {};
    for (;;) {
      const input = { Bucket: bucket.name, Prefix: bucket.prefix + start, ...markers };
      const page = await bucket.connection.send(new ListMultipartUploadsCommand(input));
      for (const { Key = '', UploadId = '', Initiated = new Date() } of page.Uploads ?? []) {
        const multipart = new S3Multipart(bucket, Key.slice(bucket.prefix.length), UploadId);
        yield { multipart, begun: Initiated };
      }
      if (!page.IsTruncated) return;
      const last = page.Uploads?.at(-1);
      const KeyMarker = page.NextKeyMarker || last?.Key;
      const UploadIdMarker = page.NextUploadIdMarker || last?.UploadId;
      if (!KeyMarker || UploadIdMarker === markers.UploadIdMarker) throw brokenListing();
      markers = { KeyMarker, UploadIdMarker };
    }
  }

  static async abortAll(bucket: S3Bucket, key: string): Promise<void> {
    for await (const { multipart } of S3Multipart.under(bucket, key)) await multipart.abort();
  }

  async upload(PartNumber: number, Body: Buffer): Promise<void> {
    const command = new UploadPartCommand({ ...this.#address, PartNumber, Body });
    const isLong = Body.length > MIN_PART_SIZE;
    const { ETag } = await this.bucket.connection.send(command, { isLong });
    this.#written.push({ PartNumber, ETag, Size: Body.length });
  }

  /** Makes a part out of stored bytes: inside S3 where it can, and else through this process. */
  fill(number: number, pieces: Piece[]): Promise<void> {
    const { connection, relays } = this.bucket;
    const relay = () =>
      totalLength(pieces) > MIN_PART_SIZE
        ? relays.streamed.run(() => this.#stream(number, pieces))
        : relays.buffered.run(async () =>
            this.upload(number, await joinPieces(this.bucket, pieces)),
          );
    const only = pieces.length === 1 && pieces[0];
    return only ? connection.prefer('part copy', () => this.copy(number, only), relay) : relay();
  }

  /** Makes a part inside S3, or fails. */
  async copy(PartNumber: number, piece: Piece, from?: CopySource): Promise<void> {
    const command = new UploadPartCopyCommand({
      ...this.#address,
      PartNumber,
      CopySource: (from?.bucket ?? this.bucket).copySource(piece.key),
      CopySourceIfMatch: from?.etag,
      CopySourceRange: piece.start === undefined ? undefined : byteRange(rangeOf(piece)),
    });
    const isLong = piece.length > MIN_PART_SIZE;
    const { CopyPartResult } = await this.bucket.connection.send(command, { isLong });
    this.#written.push({ PartNumber, ETag: CopyPartResult?.ETag, Size: piece.length });
  }

  signPart(PartNumber: number, ContentLength: number, lifetimeMs: number): Promise<string> {
    return this.bucket.signer.part({ ...this.#address, PartNumber, ContentLength }, lifetimeMs);
  }

  async listParts(): Promise<Part[]> {
    const parts: Part[] = [];
    for (let marker: string | undefined; ;) {
      const command = new ListPartsCommand({ ...this.#address, PartNumberMarker: marker });
      const page = await this.bucket.connection.send(command);
      parts.push(...(page.Parts ?? []));
      if (!page.IsTruncated) return parts;
      const last = parts.at(-1)?.PartNumber?.toString();
      if (last === marker || parts.length > MAX_PARTS) throw brokenListing();
      marker = last;
    }
  }

  async exists(): Promise<boolean> {
    const command = new ListPartsCommand({ ...this.#address, MaxParts: 1 });
    return !!(await this.bucket.connection.send(command).catch(ifMissing));
  }

  /** Refuses unless the parts make up exactly `size` bytes. After a 409 the upload is void. */
  async complete(size: number, ifNew = false): Promise<void> {
    const parts = sizeOf(this.#written) === size ? this.#written : await this.listParts();
    if (sizeOf(parts) !== size) throw bytesLost();
    await this.completeWith(parts, ifNew);
  }

  /** S3 refuses if a part no longer has the ETag that is given for it. */
  async completeWith(parts: Part[], ifNew = false): Promise<void> {
    const { connection } = this.bucket;
    const Parts = parts
      .map(({ PartNumber = 0, ETag }) => ({ PartNumber, ETag }))
      .sort((a, b) => a.PartNumber - b.PartNumber);
    const complete = (IfNoneMatch?: string) => {
      const input = { ...this.#address, MultipartUpload: { Parts }, IfNoneMatch };
      const command = new CompleteMultipartUploadCommand(input);
      return connection.send(command, { isLong: true, isOnce: ifNew });
    };
    if (ifNew) await connection.prefer('conditional complete', () => complete('*'), complete);
    else await complete();
  }

  async abort(): Promise<void> {
    const command = new AbortMultipartUploadCommand(this.#address);
    await this.bucket.connection.send(command).catch(ifMissing);
  }

  get #address() {
    return { ...this.bucket.address(this.key), UploadId: this.uploadId };
  }

  async #stream(PartNumber: number, pieces: Piece[]): Promise<void> {
    const { bucket } = this;
    async function* read() {
      for (const piece of pieces)
        if (piece.length > 0) yield* bucket.get(piece.key, rangeOf(piece));
    }
    const controller = new AbortController();
    // The SDK would wait for the rest of a body that has failed.
    const Body = Readable.from(read(), { objectMode: false }).on('error', () => controller.abort());
    const Size = totalLength(pieces);
    const input = { ...this.#address, PartNumber, Body, ContentLength: Size };
    const { ETag } = await bucket.connection
      .send(new UploadPartCommand(input), { controller, isLong: true, isOnce: true })
      .catch((error: Error) => Promise.reject(Body.errored ?? error))
      .finally(() => Body.destroy());
    this.#written.push({ PartNumber, ETag, Size });
  }
}
