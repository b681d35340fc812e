import { type BigIntStats, existsSync, statSync } from 'node:fs';
import fs from 'node:fs/promises';

// Some file systems keep whole seconds, and there each stamp sets a file's time back by one.
const MOST_SET_BACK_MS = 5000;

/** Where Linux lacks `statx`, Node gives `ctime` for a birth time, even in /proc, which has none. */
export const HAS_BIRTH_TIMES =
  !existsSync('/proc/self') || statSync('/proc/self').birthtimeMs === 0;

/** What tells a file from a later one under its name, and from itself after a change. */
export type FileStamp = BigIntStats;

/**
 * A file system's clock moves in ticks of some milliseconds. The file's time is put back by a
 * little, so that a write within the same tick shows too.
 */
export async function stampFile(file: string): Promise<FileStamp> {
  const { atimeMs, mtimeMs } = await fs.stat(file);
  // Some mounts let nobody set times.
  await fs.utimes(file, atimeMs / 1000, (mtimeMs - 1) / 1000).catch(() => undefined);
  return fs.stat(file, { bigint: true });
}

export const isUnchanged = (stamp: FileStamp, now: FileStamp) =>
  stamp.size === now.size && stamp.mtimeNs === now.mtimeNs;

/** A write moves the time forward. Another save of the same file has only put it back a little. */
export function wasWrittenTo(stamp: FileStamp, now: FileStamp): boolean {
  const setBackMs = Number(stamp.mtimeNs - now.mtimeNs) / 1e6;
  return stamp.size !== now.size || setBackMs < 0 || setBackMs > MOST_SET_BACK_MS;
}

/** The inode's number alone would not do: that of a removed file is soon given out again. */
export const isSameFile = (stamp: FileStamp, now: FileStamp) =>
  stamp.dev === now.dev &&
  stamp.ino === now.ino &&
  (isUnchanged(stamp, now) || stamp.birthtimeNs === now.birthtimeNs);
