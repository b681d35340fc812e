import fs from 'node:fs/promises';
import path from 'node:path';
import { finishAll } from '../../common/concurrency.js';
import { digestId, randomId } from '../../common/ids.js';
import { hasCode, ignoring } from '../../common/upload-error.js';
import { claimFreeName } from '../free-name.js';
import type { Destination } from '../storage.js';
import { type DiskFolders, parseTempName, stagingPath } from './disk-folders.js';
import { type FileStamp, isSameFile, isUnchanged, stampFile } from './file-stamp.js';
import {
  exists,
  ifMissing,
  inFolder,
  linkOrCopy,
  MISSING,
  NO_HARD_LINKS,
  removeFile,
} from '../../common/fs/file-system.js';
import { flushFile, flushFolder } from '../../common/fs/flushing.js';
import { currentStats, bypassCacheIfMissing } from '../../common/fs/fresh-reads.js';
import { link, rename } from '../../common/fs/held-files.js';

export interface Placed {
  name: string;
  /** Of the file under that name, if the save can be undone. */
  stamp?: FileStamp;
}

/** Gives a temporary file its final name, whole or not at all, and can take that name away. */
export class FilePlacer {
  constructor(
    private readonly folders: DiskFolders,
    private readonly fsync: boolean,
  ) {}

  /** The temporary name may be gone afterwards, unless the save is undoable. */
  async place(temp: string, folder: string, destination: Destination): Promise<Placed> {
    const { name, overwrite, isUndoable } = destination;
    if (!isUndoable) {
      const moved = await this.#move(temp, temp, folder, destination).catch(ignoring('EXDEV'));
      if (moved !== undefined) return { name: moved };
    } else if (!overwrite) {
      const linked = await this.#link(temp, folder, name).catch(
        ignoring('EXDEV', ...NO_HARD_LINKS),
      );
      if (linked) return linked;
    }
    return this.#placeByStaging(temp, folder, destination);
  }

  /** Removes `file` only if it is the very one that was placed. */
  async remove(temp: string, file: string, stamp: FileStamp): Promise<void> {
    const seen = await currentStats(file).catch(ignoring(...MISSING, 'ENOTDIR'));
    if (!seen || !isSameFile(stamp, seen)) return;

    // Another save may overwrite it at this moment, so it is moved aside and looked at again.
    const aside = stagingPath(path.dirname(file), randomId());
    let isMoved = false;
    try {
      await this.#withStaging(temp, aside, async () => {
        await rename(file, aside);
        isMoved = true;
        const moved = await currentStats(aside);
        if (!isSameFile(seen, moved) && !isUnchanged(seen, moved)) await rename(aside, file);
      });
    } catch (error) {
      if (isMoved) throw error;
      // A full disk has no room for the pointer.
      if (!hasCode(error, ...MISSING)) await removeFile(file);
    }
  }

  async #link(temp: string, folder: string, name: string): Promise<Placed> {
    const stamp = await stampFile(temp);
    if (this.fsync) await flushFile(temp);
    return { name: await claimIn(folder, name, (target) => linkIfFree(temp, target)), stamp };
  }

  /** A copy is made under a hidden name, so that the final one is never half-written. */
  #placeByStaging(temp: string, folder: string, destination: Destination): Promise<Placed> {
    const staging = stagingPath(folder, randomId());
    return this.#withStaging(temp, staging, async () => {
      await linkOrCopy(temp, staging);
      const needsStamp = destination.isUndoable && !destination.overwrite;
      const stamp = needsStamp ? await stampFile(staging) : undefined;
      const name = await this.#move(temp, staging, folder, destination);
      // On FAT, a file gets a new number with its new name.
      const renamed = stamp && (await currentStats(path.join(folder, name)).catch(ifMissing));
      return { name, stamp: renamed && isUnchanged(stamp, renamed) ? renamed : stamp };
    });
  }

  async #move(temp: string, file: string, folder: string, { name, overwrite }: Destination) {
    if (this.fsync) await flushFile(file);
    if (overwrite) return rename(file, path.join(folder, name)).then(() => name);
    return claimIn(folder, name, (target) =>
      linkIfFree(file, target).catch((error) => {
        if (!hasCode(error, ...NO_HARD_LINKS)) throw error;
        return this.#renameIfFree(temp, file, target);
      }),
    );
  }

  /** Without hard links (exFAT, some network mounts) a marker reserves the name. */
  async #renameIfFree(temp: string, file: string, target: string): Promise<boolean> {
    const folder = path.dirname(target);
    const marker = stagingPath(folder, digestId(path.basename(target).toLowerCase()));
    const handle = await fs.open(marker, 'wx').catch(ignoring('EEXIST'));
    if (!handle) return false;
    await handle.close();
    return this.#withStaging(temp, marker, async () => {
      if (await bypassCacheIfMissing(folder, target, fs.lstat).catch(ifMissing)) return false;
      await rename(file, target);
      return true;
    });
  }

  /** A pointer in tempDir lets the sweep find the staging file after a crash. */
  async #withStaging<T>(temp: string, staging: string, action: () => Promise<T>): Promise<T> {
    const id = parseTempName(path.basename(temp))?.id ?? randomId();
    const pointer = this.folders.tempPath(id, parseInt(randomId().slice(0, 12), 16), 'pointer');
    try {
      await inFolder(this.folders.tempDir, () => fs.writeFile(pointer, staging));
      if (this.fsync) await finishAll([flushFile(pointer), flushFolder(this.folders.tempDir)]);
      return await action();
    } finally {
      await removeFile(staging);
      await removeFile(pointer);
    }
  }
}

function claimIn(folder: string, name: string, claim: (target: string) => Promise<boolean>) {
  const pathOf = (candidate: string) => path.join(folder, candidate);
  const isTaken = (candidate: string) => exists(pathOf(candidate));
  return claimFreeName({ id: folder, isTaken, claim: (each) => claim(pathOf(each)) }, name);
}

/** `link` fails on a taken name, where `rename` would replace it. */
async function linkIfFree(file: string, target: string): Promise<boolean> {
  const linking = link(file, target).then(() => true);
  return (await linking.catch(ignoring('EEXIST'))) ?? false;
}
