import path from 'node:path';
import { removeFile } from '../../common/fs/file-system.js';
import { flushFile } from '../../common/fs/flushing.js';
import { isOnLocalDisk } from '../../common/fs/local-disk.js';
import { parseTempName } from './disk-folders.js';
import { type FileWriter, FLUSH_AHEAD_BYTES } from './file-writer.js';

// A small file stays open until it is saved, which spares its flush a close and an open.
// That is only for local disks: on Windows an open file hinders other programs, and on a share
// others see it whole only once it is closed.

const MOST_OPEN = 64;

const writers = new Map<string, FileWriter>();

/** The files of uploads whose flush was deferred. Those of all others are flushed already. */
export const unflushedPartials = new Set<string>();

/** Says whether the writer was kept. If so, each of the functions below closes it. */
export function keepOpen(temp: string, writer: FileWriter, size: number): boolean {
  if (writers.size >= MOST_OPEN || size >= FLUSH_AHEAD_BYTES) return false;
  if (!isOnLocalDisk(path.dirname(temp))) return false;
  writers.set(temp, writer);
  return true;
}

/** An app that knows the path may have changed the file, or put another in its place. */
export async function flushTemp(temp: string, isUntouched = false): Promise<void> {
  const writer = take(temp);
  const isFlushed =
    parseTempName(path.basename(temp))?.kind !== 'form' && !unflushedPartials.has(temp);
  try {
    if (writer && isUntouched) await writer.sync();
    else if (!isUntouched || !isFlushed) await flushFile(temp);
  } finally {
    closeLater(writer);
  }
}

export const closeTemp = (temp: string) => closeLater(take(temp));

export function removeTemp(temp: string): Promise<void> {
  closeTemp(temp);
  unflushedPartials.delete(temp);
  return removeFile(temp);
}

function take(temp: string): FileWriter | undefined {
  const writer = writers.get(temp);
  writers.delete(temp);
  return writer;
}

/** On a local disk, closing reports nothing that a flush would not. */
const closeLater = (writer?: FileWriter) => void writer?.close().catch(() => undefined);
