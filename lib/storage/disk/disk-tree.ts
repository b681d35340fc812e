import { constants, type Stats } from 'node:fs';
import fs from 'node:fs/promises';
import path from 'node:path';
import { isInside, MISSING, namesIn, readRange, using } from '../../common/fs/file-system.js';
import { bypassCacheIfMissing, READ_FLAGS } from '../../common/fs/fresh-reads.js';
import { isWindows, retryWhileLocked } from '../../common/fs/held-files.js';
import {
  contains,
  listedName,
  listedNames,
  mayBeOneName,
  namesBelow,
} from '../../common/fs/spelling.js';
import { hasCode, ignoring, UploadError } from '../../common/upload-error.js';
import { keySegments } from '../keys.js';
import type { FileTree, OpenFile, TreeEntry } from '../storage.js';
import { type DiskFolders, isHiddenName } from './disk-folders.js';
import { HAS_BIRTH_TIMES } from './file-stamp.js';
import { removeIfEmpty, removeWithContent } from './folder-removal.js';
import { Staging } from './staging.js';

const STATS_AT_ONCE = 64;

const ifNoSuchPath = ignoring(...MISSING, 'ENOTDIR', 'ELOOP', 'ENAMETOOLONG', 'ENXIO', 'EINVAL');

/** For a look at a name. On Windows, that of a removed file that is still open gives EPERM. */
export const ifUnreachable = (error: unknown) =>
  isWindows() && hasCode(error, 'EPERM') ? undefined : ifNoSuchPath(error);

export class DiskTree implements FileTree {
  constructor(
    private readonly root: string,
    private readonly folders: DiskFolders,
  ) {}

  async stat(key: string): Promise<TreeEntry | undefined> {
    const file = await this.#locate(key);
    const stats = file === undefined ? undefined : await statOf(file).catch(ifUnreachable);
    const segments = keySegments(key) ?? [];
    // A folder's key begins those of its listing, which must be the keys that saves gave.
    const names = stats?.isDirectory() ? await listedNames(this.root, segments) : segments;
    return toEntry(names.join('/'), stats);
  }

  async open(key: string): Promise<OpenFile | undefined> {
    const file = await this.#locate(key);
    const flags = READ_FLAGS | constants.O_NOFOLLOW;
    const open = (real: string) => retryWhileLocked(() => fs.open(real, flags));
    const handle =
      file && (await bypassCacheIfMissing(path.dirname(file), file, open).catch(ifNoSuchPath));
    if (!handle) return undefined;
    let stats: Stats | undefined;
    try {
      stats = await handle.stat();
    } finally {
      if (!stats?.isFile()) await handle.close();
    }
    if (!stats.isFile()) return undefined;
    return {
      size: stats.size,
      modified: stats.mtime,
      etag: `"${stats.size.toString(36)}-${Math.round(stats.mtimeMs * 1000).toString(36)}"`,
      location: path.join(this.root, key),
      version: versionOf(stats),
      read: (range, buffers) => readRange(handle, range, buffers),
      close: () => handle.close(),
    };
  }

  async *walk(key: string): AsyncGenerator<TreeEntry> {
    const start = await this.stat(key);
    const folder = await this.#locate(key);
    if (start?.isFolder && folder) yield* this.#walk(folder, start.key);
  }

  async remove(key: string, version?: string): Promise<boolean> {
    const entry = await this.stat(key);
    if (!entry || entry.isFolder || (version && version !== entry.version)) return false;
    const removing = new Staging(this.folders, false).remove(path.join(this.root, entry.key));
    return (await removing.then(() => true, ifNoSuchPath)) ?? false;
  }

  async removeFolder(key: string): Promise<number> {
    const found = await this.#resolve(key);
    if (!found) return 0;
    const { root, real, segments } = found;
    const refuse = (reason: string) =>
      new UploadError('TARGET_INVALID', `"${key}" cannot be removed: ${reason}.`);
    if (await contains(real, root)) throw refuse('it is the upload folder itself');
    if (await this.folders.isTemporary(real)) throw refuse('it is temporary storage');
    if (!(await fs.stat(real).catch(ifUnreachable))?.isDirectory()) return 0;

    const steps = segments.map((_, depth) => path.join(root, ...segments.slice(0, depth + 1)));
    const looks = await Promise.all(steps.map((step) => fs.lstat(step).catch(ifUnreachable)));
    const link = steps.find((_, depth) => looks[depth]?.isSymbolicLink());
    if (link && link !== steps.at(-1)) throw refuse('a symbolic link leads to it');
    if (link) await fs.unlink(link).catch(ifNoSuchPath);
    const count = link ? 0 : await removeWithContent(real, this.folders);
    for (const parent of steps.slice(0, -1).reverse()) {
      if (!(await removeIfEmpty(parent).catch(() => false))) break;
    }
    return count;
  }

  async isSame(key: string, other: string): Promise<boolean> {
    const [name, otherName] = [key, other].map((each) => keySegments(each)?.at(-1));
    if (!name || !otherName || !mayBeOneName(name, otherName)) return false;
    const [folder, otherFolder] = await Promise.all(
      [key, other].map((each) => this.#locate(path.posix.dirname(each))),
    );
    if (!folder || !otherFolder || namesBelow(folder, otherFolder).length > 0) return false;
    if (!(await contains(folder, otherFolder))) return false;
    return (await listedName(folder, name)) === (await listedName(folder, otherName));
  }

  /** The real path of a key, if it exists and may be reached. */
  async #locate(key: string): Promise<string | undefined> {
    const found = await this.#resolve(key);
    if (!found || !isInside(found.root, found.real)) return undefined;
    return (await this.folders.isTemporary(found.real)) ? undefined : found.real;
  }

  /** The real paths of the root and of a key, wherever that leads. */
  async #resolve(key: string) {
    const segments = keySegments(key);
    // To Windows, a colon names a drive, or a stream inside a file.
    if (!segments || (isWindows() && key.includes(':'))) return undefined;
    const [root, real] = await Promise.all(
      [this.root, path.join(this.root, ...segments)].map((each) =>
        bypassCacheIfMissing(this.folders.uploadDir, each, () => fs.realpath(each)).catch(
          ifUnreachable,
        ),
      ),
    );
    return root && real ? { root, real, segments } : undefined;
  }

  async *#walk(folder: string, key: string): AsyncGenerator<TreeEntry> {
    for await (const names of inGroups(namesIn(folder))) {
      const entries = await Promise.all(names.map((name) => this.#child(folder, key, name)));
      for (const entry of entries) {
        if (!entry) continue;
        let isLeaf = true;
        const child = path.join(folder, path.posix.basename(entry.key));
        for await (const below of entry.isFolder ? this.#walk(child, entry.key) : []) {
          isLeaf = false;
          yield below;
        }
        if (isLeaf) yield entry;
      }
    }
  }

  async #child(folder: string, folderKey: string, name: string): Promise<TreeEntry | undefined> {
    const file = path.join(folder, name);
    if (isHiddenName(name)) return undefined;
    const key = path.posix.join(folderKey, name);
    const stats = await fs.lstat(file).catch(ifUnreachable);
    if (!stats && name.includes('\uFFFD'))
      return { key, isFolder: false, isUnreachable: true, size: 0, modified: new Date() };
    if (stats?.isDirectory() && (await this.folders.isTemporary(file))) return undefined;
    // The top of a mounted volume has this folder, which only root can read.
    if (name === 'lost+found' && !(await isReadable(file))) return undefined;
    if (!stats?.isSymbolicLink()) return toEntry(key, stats);
    // A link to a folder is not followed, because it can lead in a circle.
    const target = await this.stat(key);
    return target?.isFolder ? undefined : target;
  }
}

/** Opens the file, so that NFS tells its present state. One that may not be read still exists. */
function statOf(file: string): Promise<Stats> {
  return using(fs.open(file, READ_FLAGS), (handle) => handle.stat()).catch((error) => {
    if (hasCode(error, ...MISSING)) throw error;
    return fs.stat(file);
  });
}

function isReadable(file: string): Promise<boolean> {
  return fs.access(file, constants.R_OK).then(
    () => true,
    () => false,
  );
}

function toEntry(key: string, stats: Stats | undefined): TreeEntry | undefined {
  if (!stats?.isFile() && !stats?.isDirectory()) return undefined;
  const isFolder = stats.isDirectory();
  return {
    key,
    isFolder,
    size: isFolder ? 0 : stats.size,
    modified: stats.mtime,
    // A save gives a new name to bytes that may be hours old, and that moves only `ctime`.
    savedAt: new Date(Math.max(stats.ctimeMs, stats.mtimeMs)),
    version: versionOf(stats),
  };
}

/** Another save of the same bytes, by a hard link, moves `mtime`. Not every disk has a birth time. */
const versionOf = ({ ino, size, birthtimeMs, mtimeMs }: Stats) =>
  [ino, size, (HAS_BIRTH_TIMES && birthtimeMs) || mtimeMs].join();

async function* inGroups(names: AsyncIterable<string>): AsyncGenerator<string[]> {
  const group: string[] = [];
  for await (const name of names) {
    if (group.push(name) === STATS_AT_ONCE) yield group.splice(0).sort();
  }
  yield group.sort();
}
