import { posix } from 'node:path';
import { digestId, randomId } from '../../common/ids.js';
import { claimFreeName } from '../free-name.js';
import { keySegments, targetIsTemporary, targetOutOfBounds, targetTooLong } from '../keys.js';
import { MemoryState } from './memory-state.js';
import type { RecordStore } from '../../state/record-store.js';
import type { Destination, TempSource, Publication } from '../storage.js';
import { savedHeaders } from './object-parameters.js';
import type { S3Bucket } from './s3-bucket.js';
import { S3Save } from './s3-save.js';
import type { S3Writer } from './s3-writer.js';
import { TEMP_FOLDER } from './temp-keys.js';
import { leaveToSweep } from './undo.js';

/** Gives files their final keys. */
export class S3Publisher {
  /** Where names are reserved. */
  state: RecordStore = new MemoryState();

  constructor(
    private readonly bucket: S3Bucket,
    private readonly writer: S3Writer,
  ) {}

  async publish(source: TempSource, size: number, destination: Destination): Promise<Publication> {
    const { bucket } = this;
    const { overwrite, isUndoable } = destination;
    const folder = folderOf(destination);
    const keyFor = (name: string) => this.#checked(folder, name);
    const temp = Buffer.isBuffer(source) ? undefined : bucket.keyOf(source);
    // A retry must not count on an object that the save before it may still undo.
    const origin = temp && !isUndoable ? await this.#originOf(temp) : randomId();
    const write = (key: string, ifNew: boolean) =>
      this.writer.write(key, source, size, { headers: savedHeaders(key, origin), ifNew });
    const save = new S3Save(bucket, this.state, { origin, isCopy: !!temp, write });
    const names = {
      id: bucket.locationOf(folder),
      isTaken: (name: string) => save.isTaken(keyFor(name)),
      claim: (name: string) => save.tryKey(keyFor(name)),
    };

    let { name } = destination;
    if (overwrite) await save.overwrite(keyFor(name));
    else name = await claimFreeName(names, name);
    if (temp && !isUndoable) await bucket.remove([temp]).catch(leaveToSweep);

    const key = folder + name;
    const published = { savedPath: bucket.locationOf(key), name, key };
    return isUndoable && !overwrite ? { ...published, undo: () => save.undo(key) } : published;
  }

  /** A folder exists as long as something is in it. */
  async isFolder(destination: Destination): Promise<boolean> {
    const folder = `${folderOf(destination)}${destination.name}/`;
    return folder !== TEMP_FOLDER && this.bucket.fits(folder) && this.bucket.hasAny(folder);
  }

  async #originOf(temp: string): Promise<string> {
    if (temp.endsWith('.form')) return digestId(temp);
    // An upload that starts again can bring other bytes to the same key.
    return digestId(`${temp} ${(await this.bucket.head(temp))?.etag}`);
  }

  #checked(folder: string, name: string): string {
    if (this.bucket.fits(folder + name)) return folder + name;
    throw targetTooLong(name);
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
