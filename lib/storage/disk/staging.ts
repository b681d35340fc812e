import { renameSync } from 'node:fs';
import fs from 'node:fs/promises';
import path from 'node:path';
import { finishAll } from '../../common/concurrency.js';
import { exists, ifMissing, inFolder, removeFile } from '../../common/fs/file-system.js';
import { flushFile, flushFolder } from '../../common/fs/flushing.js';
import { isWindows, rename, unlink } from '../../common/fs/held-files.js';
import { randomId } from '../../common/ids.js';
import { hasCode } from '../../common/upload-error.js';
import { type DiskFolders, isStagingPath, stagingPath } from './disk-folders.js';

/** Well within the least age at which the sweep takes a pointer. */
const TOUCH_EVERY_MS = 200;

interface Staged {
  /** A hidden name among the saved files. */
  file: string;
  /** The name that the file goes back to, unless another file has it by then. */
  home?: string;
  /** The form or upload whose record keeps the sweep away. */
  ownerId?: string;
}

/** Keeps files under hidden names for a moment, so that a key never leads to half a change. */
export class Staging {
  constructor(
    private readonly folders: DiskFolders,
    private readonly fsync: boolean,
  ) {}

  /** Removes the staged file after `action`. After a crash, a pointer leads the sweep to it. */
  async during<T>({ file, home, ownerId = randomId() }: Staged, action: () => Promise<T>) {
    const { tempDir } = this.folders;
    const pointer = this.folders.tempPath(
      ownerId,
      parseInt(randomId().slice(0, 12), 16),
      'pointer',
    );
    const touch = () => void fs.utimes(pointer, new Date(), new Date()).catch(() => undefined);
    const timer = setInterval(touch, TOUCH_EVERY_MS).unref();
    try {
      await inFolder(tempDir, () => fs.writeFile(pointer, home ? `${file}\0${home}` : file));
      if (this.fsync) await finishAll([flushFile(pointer), flushFolder(tempDir)]);
      return await action();
    } finally {
      clearInterval(timer);
      await clear(file, home);
      await removeFile(pointer);
    }
  }

  /** Renames `file` to `target`. Windows replaces no file that is open, but lets it be moved aside. */
  overwrite(file: string, target: string): Promise<void> {
    return rename(file, target, () => {
      const aside = stagingPath(path.dirname(target), randomId());
      return this.during({ file: aside, home: target }, async () => {
        // These block, so that this process runs nothing while the key has no file.
        renameSync(target, aside);
        try {
          renameSync(file, target);
        } catch (error) {
          renameSync(aside, target);
          throw error;
        }
        await this.remove(aside).catch(() => undefined);
      });
    });
  }

  /** Unlinks a saved file. On Windows an open one would keep its name, so it is moved away first. */
  async remove(file: string): Promise<void> {
    if (!isWindows()) return unlink(file);
    const temp = this.folders.tempPath(randomId(), 0, 'form');
    try {
      await inFolder(this.folders.tempDir, () => rename(file, temp));
    } catch (error) {
      // A full disk may have no room for another name.
      if (hasCode(error, 'ENOSPC')) return unlink(file);
      if (!hasCode(error, 'EXDEV')) throw error;
      const aside = stagingPath(path.dirname(file), randomId());
      return this.during({ file: aside }, () => rename(file, aside));
    }
    await removeFile(temp);
  }
}

/** Finishes the work of a process that died while this pointer stood. */
export async function followPointer(pointer: string): Promise<void> {
  const [file, home] = (await fs.readFile(pointer, 'utf8').catch(ifMissing))?.split('\0') ?? [];
  if (file && isStagingPath(file)) await clear(file, home);
}

async function clear(file: string, home?: string): Promise<void> {
  if (home && !(await exists(home))) await rename(file, home).catch(ifMissing);
  await removeFile(file);
}
