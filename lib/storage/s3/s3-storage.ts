import type { S3Client } from '@aws-sdk/client-s3';
import { GiB } from '../../common/sizes.js';
import type { RecordStore } from '../../state/record-store.js';
import type {
  ByteRange,
  ByteSource,
  Destination,
  DirectStore,
  FileTree,
  TempSource,
  PartialStore,
  Publication,
  SourceFile,
  Storage,
} from '../storage.js';
import { checkObjectParameters, type ObjectParameters } from './object-parameters.js';
import { isDirectoryBucket, isSameAccount, isSameServer } from './s3-address.js';
import { S3Bucket } from './s3-bucket.js';
import { S3Connection } from './s3-connection.js';
import { S3Direct } from './s3-direct.js';
import { S3Multipart } from './s3-multipart.js';
import { S3Partials } from './s3-partials.js';
import { S3Publisher } from './s3-publisher.js';
import { S3Tree } from './s3-tree.js';
import { S3Writer } from './s3-writer.js';
import { ownerOfTemp, TEMP_FOLDER, tempKey, wholeKey } from './temp-keys.js';
import { UrlSigner } from './url-signer.js';
import { abortPointed } from './write-in-parts.js';

// S3 gives times in whole seconds.
const TIME_SLACK_MS = 1000;

export interface S3StorageOptions {
  /** It stays yours to destroy. */
  client: S3Client;
  /** A bucket's name, or an access point's ARN. */
  bucket: string;
  /** The folder in the bucket that holds everything. @default the bucket's root */
  prefix?: string;
  /** Encryption, storage class, cache control and so on, for every object, temporary ones too. */
  objectParameters?: ObjectParameters;
  /** For signed URLs, where browsers reach the bucket by another address than the client does. */
  publicEndpoint?: string;
  /** @internal S3's limit on one copy, which tests lower. */
  maxCopySize?: number;
}

/** Keeps temporary and saved files in S3, for any number of servers. */
export class S3Storage implements Storage {
  readonly partials: PartialStore;
  readonly direct: DirectStore;
  readonly #bucket: S3Bucket;
  readonly #writer: S3Writer;
  readonly #publisher: S3Publisher;

  constructor(options: S3StorageOptions) {
    const { client, bucket, prefix = '', objectParameters = {}, maxCopySize = 5 * GiB } = options;
    if (typeof client?.send !== 'function')
      throw new TypeError('S3Storage: client must be an S3Client.');
    if (!bucket) throw new TypeError('S3Storage: bucket must be a name.');
    if (isDirectoryBucket(bucket))
      throw new TypeError(
        `S3Storage: "${bucket}" is a directory bucket. Use a general purpose one.`,
      );
    checkObjectParameters(objectParameters);
    const folder = prefix.split('/').filter(Boolean).join('/');
    const connection = new S3Connection(client, bucket);
    const signer = new UrlSigner(client, options.publicEndpoint);
    this.#bucket = new S3Bucket(
      connection,
      signer,
      bucket,
      folder && `${folder}/`,
      objectParameters,
    );
    this.#writer = new S3Writer(this.#bucket, maxCopySize);
    this.#publisher = new S3Publisher(this.#bucket, this.#writer);
    this.partials = new S3Partials(this.#bucket, this.#writer);
    this.direct = new S3Direct(this.#bucket);
  }

  useState(state: RecordStore): void {
    this.#publisher.state = state;
  }

  async writeTemp(formId: string, index: number, source: ByteSource, maxSize: number) {
    const key = tempKey(formId, `${index}.form`);
    await this.#writer.stream(key, source, maxSize);
    return this.#bucket.locationOf(key);
  }

  removeTemp(location: string): Promise<void> {
    return this.#bucket.remove([this.#bucket.keyOf(location)]);
  }

  read(location: string, range?: ByteRange): AsyncIterable<Buffer> {
    return this.#bucket.get(this.#bucket.keyOf(location), range);
  }

  publish(source: TempSource, size: number, destination: Destination): Promise<Publication> {
    return this.#publisher.publish(source, size, destination);
  }

  async copyIn(source: SourceFile, destination: Destination): Promise<Publication> {
    const { storage, location, etag } = source;
    const bucket = storage instanceof S3Storage ? storage.#bucket : undefined;
    const isReached =
      bucket && (await isSameAccount(this.#bucket.connection.client, bucket.connection.client));
    const from = isReached && location ? { bucket, key: bucket.keyOf(location), etag } : undefined;
    return this.#publisher.copyIn(source, from, destination);
  }

  overlaps(other: Storage): boolean | Promise<boolean> {
    if (!(other instanceof S3Storage)) return false;
    const [ours, theirs] = [this.#bucket, other.#bucket];
    if (ours.name !== theirs.name || !theirs.prefix.startsWith(ours.prefix)) return false;
    const [a, b] = [ours.connection.client, theirs.connection.client];
    return a === b || isSameServer(a, b);
  }

  isFolder(destination: Destination): Promise<boolean> {
    return this.#publisher.isFolder(destination);
  }

  tree(folder = ''): FileTree {
    return new S3Tree(this.#bucket, folder);
  }

  async sweep(time: number, isInUse: (id: string) => Promise<boolean>): Promise<void> {
    const bucket = this.#bucket;
    const abandonedOwner = async (key: string, changed: Date) => {
      const id = ownerOfTemp(key);
      const isOld = changed.getTime() + TIME_SLACK_MS < time;
      return id && isOld && !(await isInUse(id)) ? id : undefined;
    };
    let lastAborted: string | undefined;
    for await (const { key, modified } of bucket.list(TEMP_FOLDER)) {
      const id = await abandonedOwner(key, modified);
      if (!id) continue;
      if (key.endsWith('.pointer')) await abortPointed(bucket, key);
      // MinIO lists multipart uploads only by their exact key, which a piece gives away.
      if (key.endsWith('.piece') && id !== lastAborted) {
        await S3Multipart.abortAll(bucket, wholeKey(id));
        lastAborted = id;
      }
      await bucket.remove([key]);
    }
    for await (const { multipart, begun } of S3Multipart.under(bucket, TEMP_FOLDER)) {
      if (await abandonedOwner(multipart.key, begun)) await multipart.abort();
    }
  }
}
