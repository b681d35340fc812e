import { posix } from 'node:path';
import { digestId, randomId } from '../../common/ids.js';
import { UploadError } from '../../common/upload-error.js';
import { claimFreeName } from '../free-name.js';
import { keySegments, targetIsTemporary, targetOutOfBounds, targetTooLong } from '../keys.js';
import type { RecordStore } from '../../state/record-store.js';
import type { Destination, Publication, SourceFile, TempSource } from '../storage.js';
import { savedHeaders } from './object-parameters.js';
import type { CopySource, S3Bucket, WriteOptions } from './s3-bucket.js';
import { MIN_PART_SIZE } from './s3-multipart.js';
import { S3Save } from './s3-save.js';
import type { S3Writer } from './s3-writer.js';
import { ownerOfTemp, TEMP_FOLDER } from './temp-keys.js';
import { leaveToSweep } from './undo.js';

/** Gives files their final keys. */
export class S3Publisher {
  /** Where names are reserved. The module that uses the storage lends it. */
  state?: RecordStore;

  constructor(
    private readonly bucket: S3Bucket,
    private readonly writer: S3Writer,
  ) {}

  async publish(source: TempSource, size: number, destination: Destination): Promise<Publication> {
    const { bucket } = this;
    const temp = Buffer.isBuffer(source) ? undefined : { bucket, key: bucket.keyOf(source) };
    const published = await this.#save(destination, temp, !!temp, (key, options) =>
      this.writer.write(key, source, size, options),
    );
    if (temp && !destination.isUndoable) await bucket.remove([temp.key]).catch(leaveToSweep);
    return published;
  }

  /** `from` is the source as an object, if this bucket's client reaches it. */
  copyIn(source: SourceFile, from: CopySource | undefined, destination: Destination) {
    const isOnePut = !from && source.size <= MIN_PART_SIZE;
    return this.#save(destination, from, !isOnePut, (key, options) =>
      this.writer.copyIn(key, source, from, options),
    );
  }

  /** A folder exists as long as something is in it. */
  async isFolder(destination: Destination): Promise<boolean> {
    const folder = `${folderOf(destination)}${destination.name}/`;
    return folder !== TEMP_FOLDER && this.bucket.fits(folder) && this.bucket.hasAny(folder);
  }

  async #save(
    destination: Destination,
    from: CopySource | undefined,
    isCopy: boolean,
    writeObject: (key: string, options: WriteOptions) => Promise<void>,
  ): Promise<Publication> {
    const { bucket, state } = this;
    if (!state) throw new UploadError('MISCONFIGURED', 'An S3Storage saves only for a module.');
    const { overwrite, isUndoable } = destination;
    const folder = folderOf(destination);
    const keyFor = (name: string) => this.#checked(folder, name);
    // A retry must not count on an object that the save before it may still undo.
    const origin = from && ownerOfTemp(from.key) && !isUndoable ? await originOf(from) : randomId();
    const write = (key: string, ifNew: boolean) =>
      writeObject(key, { headers: savedHeaders(key, origin), ifNew });
    const save = new S3Save(bucket, state, { origin, isCopy, write });
    const names = {
      id: bucket.locationOf(folder),
      isTaken: (name: string) => save.isTaken(keyFor(name)),
      claim: (name: string) => save.tryKey(keyFor(name)),
    };

    let { name } = destination;
    if (overwrite) await save.overwrite(keyFor(name));
    else name = await claimFreeName(names, name);

    const key = folder + name;
    const published = { savedPath: bucket.locationOf(key), name, key };
    return isUndoable && !overwrite ? { ...published, undo: () => save.undo(key) } : published;
  }

  #checked(folder: string, name: string): string {
    if (this.bucket.fits(folder + name)) return folder + name;
    throw targetTooLong(name);
  }
}

/** The same for each save of one temporary object, so that a retry knows what an earlier try wrote. */
async function originOf({ bucket, key }: CopySource): Promise<string> {
  if (key.endsWith('.form')) return digestId(key);
  // An upload that starts again can bring other bytes to the same key.
  return digestId(`${key} ${(await bucket.head(key))?.etag}`);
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
