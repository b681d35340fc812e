import { UploadError } from '../../common/upload-error.js';
import { keySegments } from '../keys.js';
import type { FileTree, OpenFile, TreeEntry } from '../storage.js';
import { MAX_BULK_DELETE, type S3Bucket, type S3Object } from './s3-bucket.js';
import { TEMP_FOLDER } from './temp-keys.js';

/** The ETag alone would not do: a later file with the same bytes has it too. */
const versionOf = ({ etag, origin, modified }: S3Object) => [etag, origin, +modified].join();

export class S3Tree implements FileTree {
  readonly #root: string;

  constructor(
    private readonly bucket: S3Bucket,
    folder: string,
  ) {
    this.#root = folder && `${folder}/`;
  }

  async stat(key: string): Promise<TreeEntry | undefined> {
    const plain = keySegments(key)?.join('/');
    if (plain === undefined) return undefined;
    const file = await this.#head(plain);
    if (file) {
      const { size, modified } = file;
      return { key: plain, isFolder: false, size, modified, version: versionOf(file) };
    }

    // A folder exists as long as something is in it.
    const folder = this.#folder(plain);
    if (folder === undefined) return undefined;
    if (!(await this.bucket.hasAny(folder)) && folder !== '') return undefined;
    return { key: plain, isFolder: true, size: 0, modified: new Date() };
  }

  async open(key: string): Promise<OpenFile | undefined> {
    const file = await this.#head(key);
    if (!file) return undefined;
    const { size, modified, etag } = file;
    const read: OpenFile['read'] = (range) => this.bucket.get(file.key, range, etag);
    const signUrl: OpenFile['signUrl'] = (headers, lifetimeMs) =>
      this.bucket.signer.download(this.bucket.address(file.key), headers, lifetimeMs);
    const [location, version] = [this.bucket.locationOf(file.key), versionOf(file)];
    return {
      location,
      version,
      size,
      modified,
      etag,
      read,
      signUrl,
      close: () => Promise.resolve(),
    };
  }

  async *walk(key: string): AsyncGenerator<TreeEntry> {
    const folder = this.#folder(key);
    if (folder === undefined) return;
    for await (const { key: full, size, modified } of this.bucket.list(folder)) {
      if (full === folder || full.startsWith(TEMP_FOLDER)) continue;
      const key = full.slice(this.#root.length).replace(/\/$/, '');
      const isUnreachable = keySegments(key)?.join('/') !== key;
      yield { key, isFolder: full.endsWith('/'), isUnreachable, size, modified };
    }
  }

  async remove(key: string, version?: string): Promise<boolean> {
    const file = await this.#head(key);
    if (!file || (version && version !== versionOf(file))) return false;
    await (version ? this.bucket.removeUnchanged(file) : this.bucket.remove([file.key]));
    return true;
  }

  async removeFolder(key: string): Promise<number> {
    if (`${keySegments(this.#root + key)?.[0]}/` === TEMP_FOLDER)
      throw new UploadError('TARGET_INVALID', 'The folder of temporary files cannot be removed.');
    const folder = this.#folder(key);
    if (!folder) return 0;
    let files = 0;
    const batch: string[] = [];
    for await (const object of this.bucket.list(folder)) {
      // Consoles make an empty object whose key ends in a slash, to stand for a folder.
      if (!object.key.endsWith('/')) files++;
      if (batch.push(object.key) === MAX_BULK_DELETE) await this.bucket.remove(batch.splice(0));
    }
    await this.bucket.remove(batch);
    return files;
  }

  async #head(key: string) {
    const plain = keySegments(key)?.join('/');
    const full = plain ? this.#reachable(this.#root + plain) : undefined;
    if (full === undefined) return undefined;
    const file = await this.bucket.head(full);
    if (!file) await this.bucket.checkExists();
    return file;
  }

  #folder(key: string): string | undefined {
    const segments = keySegments(key);
    return segments && this.#reachable(this.#root + segments.map((name) => `${name}/`).join(''));
  }

  #reachable(full: string): string | undefined {
    return full.startsWith(TEMP_FOLDER) || !this.bucket.fits(full) ? undefined : full;
  }
}
