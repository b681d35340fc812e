import fs from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { hasCode, ignoring } from '../upload-error.js';
import { inBurst } from './bursts.js';

// A virus scanner or an indexer opens each new file for a moment. On Windows and on SMB shares,
// the file can then not be renamed, removed or written to.

const PAUSE_MS = { first: 5, longest: 200, inAll: 10_000 };

const isWindows = () => process.platform === 'win32';

export const isBusy = (error: unknown) => hasCode(error, 'EBUSY');

const mayBeHeld = (error: unknown) =>
  isBusy(error) || (isWindows() && hasCode(error, 'EPERM', 'EACCES'));

/** Runs `action` again for some seconds, while another program may be holding its file. */
export async function retryWhileLocked<T>(
  action: () => Promise<T>,
  isPassing = mayBeHeld,
): Promise<T> {
  for (let waited = 0; ;) {
    try {
      return await action();
    } catch (error) {
      if (!isPassing(error) || waited >= PAUSE_MS.inAll) throw error;
    }
    const pause = Math.min(waited + PAUSE_MS.first, PAUSE_MS.longest);
    await sleep(pause);
    waited += pause;
  }
}

export const unlink = (file: string) => retryWhileLocked(() => inBurst(() => fs.unlink(file)));

export const removeFolder = (folder: string) => retryWhileLocked(() => fs.rmdir(folder));

/** EPERM is not waited for: here it says that the file system has no hard links. */
export const link = (file: string, target: string) =>
  retryWhileLocked(() => inBurst(() => fs.link(file, target)), isBusy);

export function rename(from: string, to: string): Promise<void> {
  return retryWhileLocked(() =>
    fs.rename(from, to).catch(async (error: NodeJS.ErrnoException) => {
      // Windows gives the same code when a folder is in the way, which no wait will mend.
      if (isWindows() && error.code === 'EPERM') {
        const stats = await fs.lstat(to).catch(ignoring('ENOENT'));
        if (stats?.isDirectory()) error.code = 'EISDIR';
      }
      throw error;
    }),
  );
}
