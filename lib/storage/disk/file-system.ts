import fs, { type FileHandle } from 'node:fs/promises';
import path from 'node:path';
import { MiB, splitChunks, totalLength } from '../../common/sizes.js';
import { hasCode, ignoring } from '../../common/upload-error.js';
import type { ByteRange, ByteSource } from '../storage.js';

const READ_SIZE = MiB;
const FLUSH_AHEAD_BYTES = 2 * MiB;

export const ifMissing = ignoring('ENOENT');

export const removeFile = (file: string) => fs.unlink(file).catch(ifMissing);

export const exists = async (file: string) => !!(await fs.lstat(file).catch(ifMissing));

export function isInside(folder: string, file: string): boolean {
  return file === folder || file.startsWith(folder.endsWith(path.sep) ? folder : folder + path.sep);
}

/** Runs `action`, and once more after making the folder if that was missing. */
export async function inFolder<T>(folder: string, action: () => Promise<T>): Promise<T> {
  try {
    return await action();
  } catch (error) {
    if (!hasCode(error, 'ENOENT')) throw error;
    await fs.mkdir(folder, { recursive: true });
    return action();
  }
}

export async function using<T>(
  opening: Promise<FileHandle>,
  action: (handle: FileHandle) => Promise<T>,
): Promise<T> {
  const handle = await opening;
  try {
    return await action(handle);
  } finally {
    await handle.close();
  }
}

export const flushFile = (file: string) => using(fs.open(file, 'r+'), (handle) => handle.sync());

/** Makes a new or changed name durable. Windows and some network mounts cannot. */
export const flushFolder = (folder: string) =>
  using(fs.open(folder, 'r'), (handle) => handle.sync()).catch(
    ignoring('EISDIR', 'EPERM', 'EINVAL', 'ENOTSUP'),
  );

/** Writes the source from `position` on, and gives the number of bytes. */
export async function writeSource(
  handle: FileHandle,
  position: number,
  source: ByteSource,
  flush = false,
): Promise<number> {
  let length = 0;
  let flushed = 0;
  let flushing: Promise<void> | undefined;
  for await (let batch of source) {
    // A write can be short, as on a disk that is nearly full.
    for (let left = totalLength(batch); left > 0;) {
      const { bytesWritten } = await handle.writev(batch, position + length);
      length += bytesWritten;
      left -= bytesWritten;
      if (left > 0) batch = splitChunks(batch, bytesWritten)[1];
    }
    // The disk works while the network does. A flush that fails stays here, to be thrown below.
    if (flush && !flushing && length - flushed >= FLUSH_AHEAD_BYTES) {
      flushed = length;
      flushing = handle.datasync().then(() => (flushing = undefined));
      flushing.catch(() => undefined);
    }
  }
  if (flush) await Promise.all([flushing, handle.datasync()]);
  return length;
}

export async function* readRange(handle: FileHandle, { start, end }: ByteRange) {
  for (let position = start; position <= end;) {
    const buffer = Buffer.allocUnsafe(Math.min(READ_SIZE, end - position + 1));
    const { bytesRead } = await handle.read(buffer, 0, buffer.length, position);
    if (bytesRead === 0) throw new Error('The file shrank while it was being read.');
    position += bytesRead;
    yield buffer.subarray(0, bytesRead);
  }
}

/** The names in a folder, a few at a time. A missing folder has none. */
export async function* namesIn(folder: string): AsyncGenerator<string> {
  const entries = await fs.opendir(folder, { bufferSize: 256 }).catch(ifMissing);
  for await (const entry of entries ?? []) yield entry.name;
}
