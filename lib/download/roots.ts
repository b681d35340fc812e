import path from 'node:path';
import type { DiskFolders } from '../storage/disk/disk-folders.js';
import { DiskTree } from '../storage/disk/disk-tree.js';
import { fileNotFound, keySegments } from '../storage/keys.js';
import type { FileTree } from '../storage/storage.js';
import type { StoreName, Stores } from '../storage/stores.js';

/** Where a key is looked up. */
export interface FileLocation {
  store?: StoreName;
  root?: string;
}

/** The files under an absolute folder on disk, or under a folder of a store. */
export function treeAt(stores: Stores, folders: DiskFolders, location: FileLocation): FileTree {
  const { storage } = stores.get(location.store);
  const { root = '' } = location;
  if (path.isAbsolute(root)) return new DiskTree(root, folders);
  const segments = keySegments(root);
  if (!segments) throw fileNotFound(root);
  return storage.tree(segments.join('/'));
}
