import fs from 'node:fs/promises';
import path from 'node:path';
import { hasCode } from '../../common/upload-error.js';
import { targetIsTemporary, targetOutOfBounds } from '../keys.js';
import type { Destination } from '../storage.js';
import type { DiskFolders } from './disk-folders.js';
import { ifMissing, isInside } from '../../common/fs/file-system.js';
import { flushFolder } from '../../common/fs/flushing.js';
import { removeFolder } from '../../common/fs/held-files.js';

const REMEMBERED_FOLDERS = 10_000;

/** Finds and makes the folders that files are saved in, and takes back those of undone saves. */
export class TargetFolders {
  /** Made by a save that was undone, but not empty then. Whichever undo empties one removes it. */
  readonly #unwanted = new Set<string>();

  constructor(
    private readonly folders: DiskFolders,
    private readonly fsync: boolean,
  ) {}

  /** The folder of a destination, which may not exist yet. Throws if it is out of bounds. */
  async locate({ dir, folders, name }: Destination): Promise<string> {
    const { uploadDir, tempDir } = this.folders;
    const base = path.resolve(uploadDir, dir);
    if (base === uploadDir && folders.length === 0) return base;

    const realBase = await resolveLinks(base);
    if (this.folders.isTemporary(realBase)) throw targetIsTemporary();
    let folder = path.join(base, ...folders);
    // An uploaded tree can have a folder that happens to be called as ours is.
    if (isInside(tempDir, folder) && isInside(base, tempDir)) {
      const renamed = `_${path.basename(tempDir)}`;
      folder = path.join(path.dirname(tempDir), renamed, path.relative(tempDir, folder));
    }
    const realFolder = folder === base ? realBase : await resolveLinks(folder);
    if (!isInside(realBase, realFolder)) throw targetOutOfBounds();
    if (this.folders.isTemporary(path.join(realFolder, name))) throw targetIsTemporary();
    return folder;
  }

  /** Makes the folder, and adds to `made` each folder that was missing on the way to it. */
  async make(folder: string, made: Set<string>, isRetry = false): Promise<void> {
    const parent = path.dirname(folder);
    try {
      await fs.mkdir(folder);
    } catch (error) {
      if (hasCode(error, 'ENOENT') && parent !== folder) {
        if (isRetry) throw error;
        await this.make(parent, made);
        return this.make(folder, made, true);
      }
      // A read-only parent or a drive's root gives another code than EEXIST.
      const stats = await fs.stat(folder).catch(ifMissing);
      if (stats?.isDirectory()) return;
      // Gone again, or a link to nothing: the save finds out which.
      if (!stats && hasCode(error, 'EEXIST')) return;
      throw error;
    }
    made.add(folder);
    if (this.fsync) await flushFolder(parent);
  }

  /** Removes `folder` and those above it, as far as they are empty and no save wants them. */
  async takeBack(folder: string, made: Set<string>): Promise<void> {
    for (const each of made) if (!isInside(each, this.folders.uploadDir)) this.#unwanted.add(each);
    for (const oldest of this.#unwanted) {
      if (this.#unwanted.size <= REMEMBERED_FOLDERS) break;
      this.#unwanted.delete(oldest);
    }
    for (let each = folder; each !== path.dirname(each); each = path.dirname(each)) {
      if (!this.#unwanted.has(each)) continue;
      // This fails if the folder is in use, or another undo was first.
      await removeFolder(each).then(
        () => this.#unwanted.delete(each),
        () => undefined,
      );
    }
  }
}

/** Like `realpath`, for a path whose end may not exist yet. */
async function resolveLinks(file: string): Promise<string> {
  const real = await fs.realpath(file).catch(ifMissing);
  const parent = path.dirname(file);
  if (real !== undefined || parent === file) return real ?? file;
  return path.join(await resolveLinks(parent), path.basename(file));
}
