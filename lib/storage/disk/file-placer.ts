import fs from 'node:fs/promises';
import path from 'node:path';
import {
  exists,
  ifMissing,
  ifUnlinkable,
  linkOrCopy,
  MISSING,
  NO_HARD_LINKS,
  removeFile,
} from '../../common/fs/file-system.js';
import { flushFile } from '../../common/fs/flushing.js';
import { bypassCacheIfMissing, currentStats } from '../../common/fs/fresh-reads.js';
import { link, rename } from '../../common/fs/held-files.js';
import { isSpeltExactly, listedName } from '../../common/fs/spelling.js';
import { digestId, randomId } from '../../common/ids.js';
import { hasCode, ignoring } from '../../common/upload-error.js';
import { claimFreeName } from '../free-name.js';
import type { Destination } from '../storage.js';
import { type DiskFolders, stagingPath } from './disk-folders.js';
import { type FileStamp, isSameFile, isUnchanged, stampFile } from './file-stamp.js';
import { flushTemp } from './open-temps.js';
import { Staging } from './staging.js';

/** Bytes on their way to a key. */
export interface Incoming {
  /** A file of these bytes that is about to go, so that the saved file may be a hard link to it. */
  file?: string;
  /** `file` may lose its name. */
  mayMove?: boolean;
  /** There if `file` is a temporary file: the form or upload that it belongs to. */
  ownerId?: string;
  /** The target must be a place that a key leads to. */
  needsKey?: boolean;
  /** Makes a new file of the bytes, which shares nothing with their source. */
  copyTo(file: string): Promise<void>;
}

export interface Placed {
  name: string;
  /** The stamp of the file under that name, if the save can be undone. */
  stamp?: FileStamp;
}

const ifOtherDevice = ignoring('EXDEV');

/** Gives a file its final name, whole or not at all, and can take that name away. */
export class FilePlacer {
  readonly #staging: Staging;

  constructor(
    folders: DiskFolders,
    private readonly fsync: boolean,
  ) {
    this.#staging = new Staging(folders, fsync);
  }

  async place(incoming: Incoming, folder: string, destination: Destination): Promise<Placed> {
    const { file, mayMove, ownerId } = incoming;
    if (file && (mayMove || !destination.overwrite)) {
      // Saved files are flushed already, and their times are the app's.
      const stamping = destination.isUndoable && (ownerId ? stampFile(file) : currentStats(file));
      const flushing = this.fsync && ownerId && flushTemp(file, destination.isUntouched);
      const [stamp] = stamping || flushing ? await Promise.all([stamping, flushing]) : [];
      const name = await (mayMove
        ? this.#move(file, folder, destination, ownerId).catch(ifOtherDevice)
        : claimIn(folder, destination.name, (to) => linkIfFree(file, to)).catch(ifUnlinkable));
      if (name !== undefined) return { name, stamp: stamp || undefined };
    }
    return this.#placeByStaging(incoming, folder, destination);
  }

  /** Removes `file` only if it is the very one that was placed. */
  async remove(file: string, stamp: FileStamp, ownerId?: string): Promise<void> {
    const seen = await currentStats(file).catch(ignoring(...MISSING, 'ENOTDIR'));
    if (!seen || !isSameFile(stamp, seen)) return;

    // Another save may overwrite the file at this moment, so it is moved aside and looked at again.
    const aside = stagingPath(path.dirname(file), randomId());
    let isMoved = false;
    try {
      await this.#staging.during({ file: aside, ownerId }, async () => {
        await rename(file, aside);
        isMoved = true;
        const moved = await currentStats(aside);
        if (!isSameFile(seen, moved) && !isUnchanged(seen, moved)) await rename(aside, file);
        else await this.#staging.remove(aside).catch(ifMissing);
      });
    } catch (error) {
      if (isMoved) throw error;
      // A full disk has no room for the pointer.
      if (!hasCode(error, ...MISSING)) await removeFile(file);
    }
  }

  /** A copy is made under a hidden name, so that the final one is never half-written. */
  #placeByStaging(incoming: Incoming, folder: string, destination: Destination): Promise<Placed> {
    const { file, ownerId } = incoming;
    const staged = stagingPath(folder, randomId());
    return this.#staging.during({ file: staged, ownerId }, async () => {
      const copy = () => incoming.copyTo(staged);
      await (file && destination.overwrite ? linkOrCopy(file, staged, copy) : copy());
      const needsStamp = destination.isUndoable && !destination.overwrite;
      const stamp = needsStamp ? await stampFile(staged) : undefined;
      if (this.fsync) await flushFile(staged);
      const name = await this.#move(staged, folder, destination, ownerId);
      // On FAT, a file gets a new number with its new name.
      const renamed = stamp && (await currentStats(path.join(folder, name)).catch(ifMissing));
      return { name, stamp: renamed && isUnchanged(stamp, renamed) ? renamed : stamp };
    });
  }

  #move(file: string, folder: string, { name, overwrite }: Destination, ownerId?: string) {
    if (overwrite) return this.#overwrite(file, folder, name);
    return claimIn(folder, name, (target) =>
      linkIfFree(file, target).catch((error) => {
        if (!hasCode(error, ...NO_HARD_LINKS)) throw error;
        return this.#renameIfFree(file, target, ownerId);
      }),
    );
  }

  /** The file that is replaced keeps its spelling, so that its key stays the one in listings. */
  async #overwrite(file: string, folder: string, asked: string): Promise<string> {
    const name = await listedName(folder, asked);
    await this.#staging.overwrite(file, path.join(folder, name));
    // Only a name that exists shows that the folder minds case, which spares later saves the look.
    await isSpeltExactly(folder, name);
    return name;
  }

  /** Without hard links (exFAT, some network mounts) a marker reserves the name. */
  async #renameIfFree(file: string, target: string, ownerId?: string): Promise<boolean> {
    const folder = path.dirname(target);
    const marker = stagingPath(folder, digestId(path.basename(target).toLowerCase()));
    const handle = await fs.open(marker, 'wx').catch(ignoring('EEXIST'));
    if (!handle) return false;
    await handle.close();
    return this.#staging.during({ file: marker, ownerId }, async () => {
      if (await bypassCacheIfMissing(folder, target, fs.lstat).catch(ifMissing)) return false;
      await rename(file, target);
      return true;
    });
  }
}

function claimIn(folder: string, name: string, claim: (target: string) => Promise<boolean>) {
  const pathOf = (candidate: string) => path.join(folder, candidate);
  const isTaken = (candidate: string) => exists(pathOf(candidate));
  return claimFreeName({ id: folder, isTaken, claim: (each) => claim(pathOf(each)) }, name);
}

/** `link` fails on a taken name, where `rename` would replace it. */
function linkIfFree(file: string, target: string): Promise<boolean> {
  return link(file, target).then(
    () => true,
    (error) => ignoring('EEXIST')(error) ?? false,
  );
}
