import { type BigIntStats, constants } from 'node:fs';
import fs from 'node:fs/promises';
import path from 'node:path';
import { hasCode } from '../upload-error.js';
import { MISSING, using } from './file-system.js';
import { retryWhileLocked } from './held-files.js';

// For up to a minute, an NFS client answers from its cache: `stat` with an old size, and any call
// with "no such file" for a name that it once missed. Opening a file asks the server for its size,
// and opening a folder makes the client forget the names in it, if the folder has changed.

/** Without O_NONBLOCK, opening a named pipe would hang. */
export const READ_FLAGS = constants.O_RDONLY | constants.O_NONBLOCK;

/** Says whether the folder could be opened. */
function refresh(folder: string): Promise<boolean> {
  return fs.open(folder, READ_FLAGS).then(
    (handle) => handle.close().then(() => true),
    () => false,
  );
}

/** Believes that `file` is missing only after asking about each folder from `root` down to it. */
export async function bypassCacheIfMissing<T>(
  root: string,
  file: string,
  look: (file: string) => Promise<T>,
): Promise<T> {
  try {
    return await look(file);
  } catch (error) {
    if (!hasCode(error, ...MISSING)) throw error;
  }
  let folder = root;
  for (const name of path.relative(root, file).split(path.sep)) {
    if (!(await refresh(folder))) break;
    folder = path.join(folder, name);
  }
  return look(file);
}

/** What now lies under this name, whichever machine put it there. */
export async function currentStats(file: string): Promise<BigIntStats> {
  await refresh(path.dirname(file));
  const opening = retryWhileLocked(() => fs.open(file, READ_FLAGS));
  return using(opening, (handle) => handle.stat({ bigint: true }));
}
