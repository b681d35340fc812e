import type { PathLike } from 'node:fs';
import fs from 'node:fs/promises';
import { type Backoff, retry } from '../retry.js';
import { hasCode, ignoring } from '../upload-error.js';
import { inBurst } from './bursts.js';

// A virus scanner or an indexer opens each new file for a moment. On Windows and on SMB shares,
// the file can then not be renamed, removed or written to.

const WHILE_LOCKED: Backoff = { firstPauseMs: 5, longestPauseMs: 200, totalMs: 10_000 };

export const isWindows = () => process.platform === 'win32';

export const isBusy = (error: unknown) => hasCode(error, 'EBUSY');

const mayBeLocked = (error: unknown) =>
  isBusy(error) || (isWindows() && hasCode(error, 'EPERM', 'EACCES'));

/** Runs `action` again for some seconds, while another program may be holding its file. */
export const retryWhileLocked = <T>(action: () => Promise<T>, isLocked = mayBeLocked) =>
  retry(action, isLocked, WHILE_LOCKED);

export const unlink = (file: PathLike) => retryWhileLocked(() => inBurst(() => fs.unlink(file)));

export const removeFolder = (folder: PathLike) => retryWhileLocked(() => fs.rmdir(folder));

/** EPERM is not waited for: here it says that the file system has no hard links. */
export const link = (file: string, target: string) =>
  retryWhileLocked(() => inBurst(() => fs.link(file, target)), isBusy);

/** `replaceOpenFile` is another way to the same end, for when a file lies at `to` and may be open. */
export function rename(from: string, to: string, replaceOpenFile?: () => Promise<void>) {
  return retryWhileLocked(() =>
    fs.rename(from, to).catch(async (error: NodeJS.ErrnoException) => {
      const stats = mayBeLocked(error) ? await fs.lstat(to).catch(ignoring('ENOENT')) : undefined;
      if (stats?.isFile() && replaceOpenFile) return replaceOpenFile();
      // Windows gives EPERM when a folder is in the way too, which no wait will mend.
      if (stats?.isDirectory() && error.code === 'EPERM') error.code = 'EISDIR';
      throw error;
    }),
  );
}
