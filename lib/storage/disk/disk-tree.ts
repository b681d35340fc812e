import { constants, type Stats } from 'node:fs';
import fs from 'node:fs/promises';
import path from 'node:path';
import { hasCode, ignoring } from '../../common/upload-error.js';
import { keySegments } from '../keys.js';
import type { FileTree, OpenFile, TreeEntry } from '../storage.js';
import type { DiskFolders } from './disk-folders.js';
import { isInside, MISSING, namesIn, readRange, using } from '../../common/fs/file-system.js';
import { bypassCacheIfMissing, READ_FLAGS } from '../../common/fs/fresh-reads.js';
import { retryWhileLocked, unlink } from '../../common/fs/held-files.js';

const STATS_AT_ONCE = 64;

const ifUnreachable = ignoring(...MISSING, 'ENOTDIR', 'ELOOP', 'ENAMETOOLONG', 'ENXIO');

export class DiskTree implements FileTree {
  constructor(
    private readonly root: string,
    private readonly folders: DiskFolders,
  ) {}

  async stat(key: string): Promise<TreeEntry | undefined> {
    const file = await this.#locate(key);
    const stats = file === undefined ? undefined : await statOf(file).catch(ifUnreachable);
    return toEntry(keySegments(key)?.join('/') ?? '', stats);
  }

  async open(key: string): Promise<OpenFile | undefined> {
    const file = await this.#locate(key);
    const flags = READ_FLAGS | constants.O_NOFOLLOW;
    const handle =
      file && (await retryWhileLocked(() => fs.open(file, flags)).catch(ifUnreachable));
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
    const removing = unlink(path.join(this.root, entry.key)).then(() => true);
    return (await removing.catch(ifUnreachable)) ?? false;
  }

  /** The real path of a key, if it exists and may be reached. */
  async #locate(key: string): Promise<string | undefined> {
    const segments = keySegments(key);
    if (!segments) return undefined;
    const [root, file] = await Promise.all(
      [this.root, path.join(this.root, ...segments)].map((each) =>
        bypassCacheIfMissing(this.folders.uploadDir, each, () => fs.realpath(each)).catch(
          ifUnreachable,
        ),
      ),
    );
    const isReachable = root && file && isInside(root, file) && !this.folders.isTemporary(file);
    return isReachable ? file : undefined;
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
    if (this.folders.isTemporary(file)) return undefined;
    const key = path.posix.join(folderKey, name);
    const stats = await fs.lstat(file).catch(ifUnreachable);
    if (!stats && name.includes('\uFFFD'))
      return { key, isFolder: false, isUnreachable: true, size: 0, modified: new Date() };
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
    // Another save of the same bytes, by a hard link, moves `mtime`. Not every file system has a birth time.
    version: [stats.ino, stats.size, stats.birthtimeMs || stats.mtimeMs].join(),
  };
}

async function* inGroups(names: AsyncIterable<string>): AsyncGenerator<string[]> {
  const group: string[] = [];
  for await (const name of names) {
    if (group.push(name) === STATS_AT_ONCE) yield group.splice(0).sort();
  }
  yield group.sort();
}
