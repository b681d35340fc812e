import { posix } from 'node:path';
import { cleanFileName, cleanPath } from '../../common/file-names.js';
import { refusal } from '../../common/refusals.js';
import { UploadError } from '../../common/upload-error.js';
import { fileNotFound } from '../../storage/keys.js';
import type { FileTree, TreeEntry } from '../../storage/storage.js';
import type { StoreName } from '../../storage/stores.js';
import type { FileLocation } from '../roots.js';
import { ZipNames } from './zip-names.js';

const STATS_AT_ONCE = 32;

/** A key, or a key and its path in the zip. A folder's key stands for its tree. */
export type ZipEntry = string | KeyedEntry;

export interface KeyedEntry {
  key: string;
  /** @default the key's last segment */
  name?: string;
  /**
   * Where the key is looked up: an absolute folder on disk, or a folder among the saved files.
   * It opens any folder of the server, so never take it, or a whole entry, from a client.
   */
  root?: string;
  /** The one of the module's `stores` that has the file. @default the default store */
  store?: StoreName;
}

export interface PlannedEntry extends TreeEntry {
  tree: FileTree;
  name: string;
}

/** Finds every file and names it, so that what is missing shows before a byte is sent. */
export async function planZip(
  treeAt: (location: FileLocation) => FileTree,
  entries: readonly ZipEntry[],
  maxEntries: number,
) {
  const plan: PlannedEntry[] = [];
  const names = new ZipNames();
  const emptyFolders = new Set<string>();
  const add = (tree: FileTree, entry: TreeEntry, path: string[]) => {
    const name = entry.isFolder
      ? names.folder(path)
      : names.file(names.folder(path.slice(0, -1)), path.at(-1) ?? cleanFileName(''));
    if (entry.isFolder && (name === '' || emptyFolders.has(name))) return;
    if (entry.isFolder) emptyFolders.add(name);
    checkEntryCount(plan.push({ ...entry, tree, name }), maxEntries);
  };

  checkEntryCount(entries.length, maxEntries);
  for (let start = 0; start < entries.length; start += STATS_AT_ONCE) {
    const group = entries
      .slice(start, start + STATS_AT_ONCE)
      .map(withKey)
      .map((entry) => ({ ...entry, tree: treeAt(entry) }));
    const found = await Promise.all(group.map(({ tree, key }) => tree.stat(key)));
    for (const [index, { tree, key, name = '' }] of group.entries()) {
      const top = found[index];
      if (!top) throw fileNotFound(key);
      const given = cleanPath(name);
      const path = given.length > 0 ? given : segmentsOf(posix.basename(top.key));
      let isLeaf = true;
      for await (const below of top.isFolder ? tree.walk(top.key) : []) {
        isLeaf = false;
        if (below.isUnreachable) {
          // The key goes only to the log, since a link hides it.
          throw new UploadError(
            'STORAGE_FAILED',
            'A file has a name that cannot be read.',
            below.key,
          );
        }
        // The folder is cut off by its depth, since a disk may spell it otherwise than the key does.
        add(tree, below, [...path, ...segmentsOf(below.key).slice(segmentsOf(top.key).length)]);
      }
      if (isLeaf) add(tree, top, path);
    }
  }
  return plan;
}

export function checkEntryCount(count: number, most: number): void {
  if (count <= most) return;
  throw refusal('TOO_MANY_ENTRIES', { limit: most });
}

export const withKey = (entry: ZipEntry): KeyedEntry =>
  typeof entry === 'string'
    ? { key: entry }
    : {
        key: entry?.key,
        name: entry?.name ?? undefined,
        root: entry?.root ?? undefined,
        store: entry?.store ?? undefined,
      };

/** In a stored name a backslash is a character, not a separator. */
const segmentsOf = (key: string) =>
  key
    .split('/')
    .filter(Boolean)
    .map((segment) => cleanFileName(segment.replaceAll('\\', '_')));
