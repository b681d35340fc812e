import { constants, type PathLike } from 'node:fs';
import fs, { type FileHandle } from 'node:fs/promises';
import path from 'node:path';
import { ReadBuffers } from '../read-buffers.js';
import { bufferSizeAmong } from '../sizes.js';
import { hasCode, ignoring } from '../upload-error.js';
import { link, retryWhileLocked, unlink } from './held-files.js';

/** ESTALE is NFS's word for a file that another machine has removed. */
export const MISSING = ['ENOENT', 'ESTALE'];

export const ifMissing = ignoring(...MISSING);

/** What `link` gives on a file system that has none. On Windows that is EISDIR. */
export const NO_HARD_LINKS = ['EPERM', 'ENOTSUP', 'ENOSYS', 'EMLINK', 'EISDIR'];

export const removeFile = (file: PathLike) => unlink(file).catch(ifMissing);

export const exists = async (file: string) => !!(await fs.lstat(file).catch(ifMissing));

/** For `.catch()`: gives `undefined` if two names cannot share a file. */
export const ifUnlinkable = ignoring('EXDEV', ...NO_HARD_LINKS);

/** Copies to a name that must be free. A later change to one file never shows in the other. */
export const copyFile = (file: string, target: string) =>
  retryWhileLocked(() =>
    fs.copyFile(file, target, constants.COPYFILE_EXCL | constants.COPYFILE_FICLONE),
  );

/** Gives the bytes a second name, which must be free. */
export const linkOrCopy = (file: string, target: string, copy = () => copyFile(file, target)) =>
  link(file, target).catch((error) => ifUnlinkable(error) ?? copy());

/** Compares the paths as text. `contains` also knows their other spellings. */
export function isInside(folder: string, file: string): boolean {
  return file === folder || file.startsWith(folder.endsWith(path.sep) ? folder : folder + path.sep);
}

/** Runs `action`, and once more after making the folder if that was missing. */
export async function inFolder<T>(folder: string, action: () => Promise<T>): Promise<T> {
  try {
    return await action();
  } catch (error) {
    if (!hasCode(error, ...MISSING)) throw error;
    await fs.mkdir(folder, { recursive: true });
    return action();
  }
}

export async function using<Handle extends { close(): Promise<void> }, T>(
  opening: Promise<Handle>,
  action: (handle: Handle) => Promise<T>,
): Promise<T> {
  const handle = await opening;
  try {
    return await action(handle);
  } finally {
    await handle.close();
  }
}

let activeReads = 0;

export async function* readRange(
  handle: FileHandle,
  { start, end }: { start: number; end: number },
  buffers = new ReadBuffers(),
) {
  activeReads++;
  try {
    for (let position = start; position <= end;) {
      const buffer = buffers.take(end - position + 1, bufferSizeAmong(activeReads));
      const { bytesRead } = await handle.read(buffer, 0, buffer.length, position);
      if (bytesRead === 0) throw new Error('The file shrank while it was being read.');
      position += bytesRead;
      yield buffer.subarray(0, bytesRead);
    }
  } finally {
    activeReads--;
  }
}

/** The names in a folder, a few at a time. A missing folder has none. */
export async function* namesIn(folder: string): AsyncGenerator<string> {
  const entries = await fs.opendir(folder, { bufferSize: 256 }).catch(ifMissing);
  for await (const entry of entries ?? []) yield entry.name;
}
