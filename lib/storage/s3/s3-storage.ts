import type { S3Client } from '@aws-sdk/client-s3';
import { GiB } from '../../common/sizes.js';
import type {
  ByteRange,
  ByteSource,
  Destination,
  FileTree,
  Held,
  PartialStore,
  Publication,
  Storage,
} from '../storage.js';
import { storeInPieces, undoOnFailure } from './pieces.js';
import { ownerOfTemp, S3Bucket, TEMP_FOLDER, tempKey } from './s3-bucket.js';
import { partSizeFor, S3Multipart } from './s3-multipart.js';
import { S3Partials } from './s3-partials.js';
import { S3Publisher } from './s3-publisher.js';
import { S3Tree } from './s3-tree.js';

// Part sizes are worked out for at most this, should a route have no limit at all.
const MAX_FORM_FILE_SIZE = 1024 * GiB;
// S3 gives times in whole seconds.
const TIME_SLACK_MS = 1000;

export interface S3StorageOptions {
  /** It stays yours to destroy. */
  client: S3Client;
  bucket: string;
  /** The folder in the bucket that holds everything. @default the bucket's root */
  prefix?: string;
  /** @internal S3's limit on one copy, which tests lower. */
  maxCopySize?: number;
}

/** Keeps temporary and saved files in S3, for any number of servers. */
export class S3Storage implements Storage {
  readonly partials: PartialStore;
  readonly #bucket: S3Bucket;
  readonly #publisher: S3Publisher;

  constructor({ client, bucket, prefix = '', maxCopySize = 5 * GiB }: S3StorageOptions) {
    if (typeof client?.send !== 'function')
      throw new TypeError('S3Storage: client must be an S3Client.');
    if (!bucket) throw new TypeError('S3Storage: bucket must be a name.');
    const folder = prefix.split('/').filter(Boolean).join('/');
    this.#bucket = new S3Bucket(client, bucket, folder && `${folder}/`);
    this.#publisher = new S3Publisher(this.#bucket, maxCopySize);
    this.partials = new S3Partials(this.#bucket, this.#publisher);
  }

  async writeTemp(
    formId: string,
    index: number,
    source: ByteSource,
    maxSize: number,
  ): Promise<string> {
    const key = tempKey(formId, `${index}.form`);
    let multipart: S3Multipart | undefined;
    let [parts, size] = [0, 0];
    const partSize = partSizeFor(Math.min(maxSize, MAX_FORM_FILE_SIZE));
    const writing = storeInPieces(source, partSize, 0, async (piece, isLast) => {
      if (isLast && !multipart) return this.#bucket.put(key, piece);
      multipart ??= await S3Multipart.begin(this.#bucket, key);
      await multipart.upload(++parts, piece, piece.length);
      size += piece.length;
      if (isLast) await multipart.complete(size);
    });
    await undoOnFailure(writing, () => multipart?.abort());
    return this.#bucket.locationOf(key);
  }

  removeTemp(location: string): Promise<void> {
    return this.#bucket.remove([this.#bucket.keyOf(location)]);
  }

  read(location: string, range?: ByteRange): AsyncIterable<Buffer> {
    return this.#bucket.get(this.#bucket.keyOf(location), range);
  }

  publish(source: Held, size: number, destination: Destination): Promise<Publication> {
    return this.#publisher.publish(source, size, destination);
  }

  isFolder(destination: Destination): Promise<boolean> {
    return this.#publisher.isFolder(destination);
  }

  tree(folder = ''): FileTree {
    return new S3Tree(this.#bucket, folder);
  }

  async sweep(time: number, isInUse: (id: string) => Promise<boolean>): Promise<void> {
    const isAbandoned = async (key: string, changed: Date) => {
      const id = ownerOfTemp(key);
      return !!id && changed.getTime() + TIME_SLACK_MS < time && !(await isInUse(id));
    };
    for await (const { key, modified } of this.#bucket.list(TEMP_FOLDER)) {
      if (!(await isAbandoned(key, modified))) continue;
      if (key.endsWith('.pointer')) await this.#publisher.abandon(key);
      await this.#bucket.remove([key]);
    }
    for await (const { multipart, begun } of S3Multipart.under(this.#bucket, TEMP_FOLDER)) {
      if (await isAbandoned(multipart.key, begun)) await multipart.abort();
    }
  }
}
