import fs from 'node:fs/promises';
import path from 'node:path';
import { fitForWindows } from '../../common/file-names.js';
import { ifMissing, isInside } from '../../common/fs/file-system.js';
import { flushFolder } from '../../common/fs/flushing.js';
import { isWindows, removeFolder } from '../../common/fs/held-files.js';
import { RecentMap } from '../../common/fs/recent-map.js';
import { contains, listedNames, mayBeOneName, namesBelow } from '../../common/fs/spelling.js';
import { hasCode } from '../../common/upload-error.js';
import { climbsOnDrive, targetIsTemporary, targetOutOfBounds, targetTooLong } from '../keys.js';
import type { Destination } from '../storage.js';
import { type DiskFolders, isHiddenName } from './disk-folders.js';

const REMEMBERED_FOLDERS = 10_000;
const DIR_TRUSTED_MS = 1000;
/** No longer path can be opened, and looking one up name by name would take seconds. */
const LONGEST_PATH = { windows: 32_767, posix: 4096 };

export interface TargetFolder {
  path: string;
  /** With links resolved. */
  realPath: string;
  /** It existed a moment ago. */
  wasThere: boolean;
}

/** Finds and makes the folders that files are saved in, and takes back those of undone saves. */
export class TargetFolders {
  /** Folders of an undone save that were not empty then. Whichever undo empties one removes it. */
  readonly #unwanted = new RecentMap<true>(REMEMBERED_FOLDERS);
  /** The app's own dirs that were found sound. Folders that a client names are checked each time. */
  readonly #soundDirs = new RecentMap<TargetFolder>(REMEMBERED_FOLDERS, DIR_TRUSTED_MS);

  constructor(
    private readonly folders: DiskFolders,
    private readonly fsync: boolean,
  ) {}

  /** The absolute path of a destination's `dir`. */
  resolve(dir: string): string {
    const { uploadDir } = this.folders;
    if (!isWindows() || path.isAbsolute(dir)) return path.resolve(uploadDir, dir);
    if (climbsOnDrive(dir)) throw targetOutOfBounds();
    return path.resolve(uploadDir, fitForWindows(dir));
  }

  /** The folder of a destination, which may not exist yet. Throws if it is out of bounds. */
  async locate({ dir, folders, name }: Destination): Promise<TargetFolder> {
    const { uploadDir, tempDir, real, standing } = this.folders;
    const base = this.resolve(dir);
    const length = base.length + folders.join('/').length;
    if (length > LONGEST_PATH[isWindows() ? 'windows' : 'posix']) throw targetTooLong(name);
    if (!standing.includes(tempDir)) await this.#guardTempName(path.join(base, ...folders, name));
    if (base === uploadDir && folders.length === 0)
      return { path: base, realPath: real.uploadDir, wasThere: true };

    const top = this.#soundDirs.get(base) ?? (await this.#checkDir(base));
    const target = folders.length === 0 ? top : await lookUp(await this.#below(base, folders));
    if (!(await contains(top.realPath, target.realPath))) throw targetOutOfBounds();
    if (await this.folders.isTemporary(path.join(target.realPath, name))) throw targetIsTemporary();
    return target;
  }

  /** Throws unless a key will lead to the file. A move to any other place would lose it. */
  async checkReachable({ realPath }: TargetFolder, name: string): Promise<void> {
    if (!(await contains(this.folders.real.uploadDir, realPath))) throw targetOutOfBounds();
    if (isHiddenName(name)) throw targetIsTemporary();
  }

  /** The folder's key, spelt as a listing spells it. It climbs for a folder outside `uploadDir`. */
  async keyOf({ path: folder, realPath }: TargetFolder): Promise<string> {
    const { uploadDir, real } = this.folders;
    let names: string[];
    if (isInside(uploadDir, folder)) names = namesBelow(uploadDir, folder);
    else if (await contains(real.uploadDir, realPath)) names = namesBelow(real.uploadDir, realPath);
    else return path.relative(uploadDir, folder).replaceAll(path.sep, '/');
    return (await listedNames(uploadDir, names)).join('/');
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
      // The folder is gone again, or is a link to nothing: the save finds out which.
      if (!stats && hasCode(error, 'EEXIST')) return;
      throw error;
    }
    made.add(folder);
    if (this.fsync) await flushFolder(parent);
  }

  /** Removes `folder` and those above it, as far as they are empty and no save wants them. */
  async takeBack(folder: string, made: Set<string>): Promise<void> {
    for (const each of made) {
      if (!isInside(each, this.folders.uploadDir)) this.#unwanted.set(each, true);
    }
    for (let each = folder; each !== path.dirname(each); each = path.dirname(each)) {
      if (!this.#unwanted.get(each)) continue;
      // The removal fails if the folder is in use, or another undo was first.
      await removeFolder(each).then(
        () => this.#unwanted.delete(each),
        () => undefined,
      );
    }
  }

  async #checkDir(base: string): Promise<TargetFolder> {
    const found = await lookUp(base);
    if (await this.folders.isTemporary(found.realPath)) throw targetIsTemporary();
    return found.wasThere ? this.#soundDirs.set(base, found) : found;
  }

  /** An uploaded tree can have a folder that happens to be called as `tempDir` is. That one gets a `_`. */
  async #below(base: string, folders: string[]): Promise<string> {
    const { tempDir } = this.folders;
    const folder = path.join(base, ...folders);
    if (!(await contains(tempDir, folder)) || !(await contains(base, tempDir))) return folder;
    const depth = namesBelow(base, tempDir).length - 1;
    return path.join(base, ...folders.map((name, index) => (index === depth ? `_${name}` : name)));
  }

  /** Makes a `tempDir` that was left for later, before a save can take its name. */
  async #guardTempName(file: string): Promise<void> {
    const { uploadDir, tempDir } = this.folders;
    const [top = ''] = namesBelow(uploadDir, file);
    if (mayBeOneName(top, path.basename(tempDir))) await fs.mkdir(tempDir, { recursive: true });
  }
}

/** Like `realpath`, for a path whose end may not exist yet. */
async function lookUp(folder: string): Promise<TargetFolder> {
  const real = await fs.realpath(folder).catch(ifMissing);
  const parent = path.dirname(folder);
  if (real || parent === folder)
    return { path: folder, realPath: real ?? folder, wasThere: !!real };
  const realPath = path.join((await lookUp(parent)).realPath, path.basename(folder));
  return { path: folder, realPath, wasThere: false };
}
