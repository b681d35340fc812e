import path from 'node:path';
import type { DiskFolders } from '../storage/disk/disk-folders.js';
import { DiskTree } from '../storage/disk/disk-tree.js';
import { fileNotFound, keySegments } from '../storage/keys.js';
import type { FileTree, Storage } from '../storage/storage.js';

/** The files under an absolute folder on disk, or under a folder among the saved files. */
export function treeAt(storage: Storage, folders: DiskFolders, root = ''): FileTree {
  if (path.isAbsolute(root)) return new DiskTree(root, folders);
  const segments = keySegments(root);
  if (!segments) throw fileNotFound(root);
  return storage.tree(segments.join('/'));
}
