import { posix } from 'node:path';
import { text } from 'node:stream/consumers';
import { inParallel } from '../../common/concurrency.js';
import { digestId, randomId } from '../../common/ids.js';
import { UploadError } from '../../common/upload-error.js';
import { claimFreeName } from '../free-name.js';
import { keySegments, targetIsTemporary, targetOutOfBounds } from '../keys.js';
import type { Destination, Held, Publication } from '../storage.js';
import { undoOnFailure } from './pieces.js';
import { ownerOfTemp, type S3Bucket, TEMP_FOLDER, tempKey } from './s3-bucket.js';
import { partSizeFor, S3Multipart } from './s3-multipart.js';
import { onStatus } from './s3-watchdog.js';

const PARTS_PER_MAX_COPY = 20;

// What we fail to remove after a save is the sweep's work, and no reason to fail the save.
const leaveToSweep = () => undefined;

/** Copies temporary objects to their final keys, inside S3. */
export class S3Publisher {
  constructor(
    private readonly bucket: S3Bucket,
    private readonly maxCopySize: number,
  ) {}

  async publish(source: Held, size: number, destination: Destination): Promise<Publication> {
    const folder = folderOf(destination);
    const temp = Buffer.isBuffer(source)
      ? tempKey(randomId(), '0.form')
      : this.bucket.keyOf(source);
    if (Buffer.isBuffer(source)) await this.bucket.put(temp, source);
    // A save that failed midway knows its own marker and its own copy by this when it is tried again.
    const origin = digestId(`${temp} ${(await this.bucket.head(temp))?.etag}`);
    const copyTo = (name: string) => this.copy(temp, size, folder + name, origin);
    const isTaken = async (name: string) => {
      const found = await this.bucket.head(this.#checked(folder, name));
      return !!found && found.origin !== origin;
    };
    const claim = (name: string) =>
      this.#exclusively(folder + name, origin, async () => {
        if (await isTaken(name)) return false;
        await copyTo(name);
        return true;
      });

    let { name } = destination;
    this.#checked(folder, name);
    if (destination.overwrite) await copyTo(name);
    else name = await claimFreeName({ id: this.bucket.locationOf(folder), isTaken, claim }, name);
    const { isUndoable, overwrite } = destination;
    if (!isUndoable || Buffer.isBuffer(source))
      await this.bucket.remove([temp]).catch(leaveToSweep);
    const key = folder + name;
    const undo = async () => {
      if ((await this.bucket.head(key))?.origin === origin) await this.bucket.remove([key]);
    };
    const published = { savedPath: this.bucket.locationOf(key), name, key };
    return isUndoable && !overwrite ? { ...published, undo } : published;
  }

  async isFolder(destination: Destination): Promise<boolean> {
    const folder = `${folderOf(destination)}${destination.name}/`;
    if (folder === TEMP_FOLDER || !this.bucket.fits(folder)) return false;
    return !(await this.bucket.list(folder, 1).next()).done;
  }

  /** Aborts the copy that a pointer names. */
  async abandon(pointer: string): Promise<void> {
    const json = await text(this.bucket.get(pointer)).catch(onStatus(404));
    if (!json) return;
    const { key, uploadId } = JSON.parse(json) as { key: string; uploadId: string };
    await new S3Multipart(this.bucket, key, uploadId).abort();
  }

  #checked(folder: string, name: string): string {
    if (this.bucket.fits(folder + name)) return folder + name;
    throw new UploadError('TARGET_INVALID', `The folder path of "${name}" is too long.`);
  }

  /** Not every S3 honours If-None-Match on a copy, so a marker that is PUT reserves the name. */
  async #exclusively(
    key: string,
    origin: string,
    action: () => Promise<boolean>,
  ): Promise<boolean> {
    const marker = tempKey(digestId(key), 'claim');
    const claiming = this.bucket.put(marker, Buffer.from(origin), true).then(() => true);
    const isOurs = async () =>
      (await text(this.bucket.get(marker)).catch(onStatus(404))) === origin;
    if (!(await claiming.catch(onStatus(409, 412))) && !(await isOurs())) return false;
    const free = () => this.bucket.remove([marker]).catch(leaveToSweep);
    const result = await undoOnFailure(action(), free);
    await free();
    return result;
  }

  async copy(from: string, size: number, to: string, origin: string): Promise<void> {
    if (size <= this.maxCopySize) return this.bucket.copy(from, to, origin);

    const multipart = await S3Multipart.begin(this.bucket, to, origin);
    // The upload's key is not one of our temporary ones, so only this tells the sweep that it is ours.
    const pointer = tempKey(ownerOfTemp(from) ?? randomId(), `${randomId()}.pointer`);
    const partSize = Math.max(partSizeFor(size), Math.floor(this.maxCopySize / PARTS_PER_MAX_COPY));
    const starts = Array.from(
      { length: Math.ceil(size / partSize) },
      (_, index) => index * partSize,
    );
    const copying = async () => {
      const { key, uploadId } = multipart;
      await this.bucket.put(pointer, Buffer.from(JSON.stringify({ version: 1, key, uploadId })));
      await inParallel(starts, (start, index) =>
        multipart.copy(index + 1, from, { start, end: Math.min(start + partSize, size) - 1 }),
      );
      await multipart.complete(size);
    };
    await undoOnFailure(copying(), () =>
      multipart.abort().then(() => this.bucket.remove([pointer])),
    );
    await this.bucket.remove([pointer]).catch(leaveToSweep);
  }
}

/** Ends in `/`, or is empty for the root. */
function folderOf({ dir, folders }: Destination): string {
  const base = keySegments(dir);
  if (!base) throw targetOutOfBounds();
  if (`${base[0]}/` === TEMP_FOLDER) throw targetIsTemporary();
  const folder = posix.join('/', ...base, ...folders, '/').slice(1);
  // An uploaded tree can have a folder that happens to be called as ours is.
  return folder.startsWith(TEMP_FOLDER) ? `_${folder}` : folder;
}
