import fs from 'node:fs/promises';
import path from 'node:path';
import { using } from '../../common/fs/file-system.js';
import { retryWhileLocked } from '../../common/fs/held-files.js';
import { valueIdOf, valuePath } from './record-names.js';

/** libuv's UV_FS_O_EXLOCK: nobody else can open the file until it is closed, or its process dies. */
const OPEN_UNSHARED = 0x1000_0000;

/**
 * Renames or removes a record's head, so that of all who try, one succeeds and the rest find it missing.
 *
 * Windows first opens a file and then changes what it has opened, so there two racers can both
 * succeed. They take turns by holding the value file, which all who expect one head have in common.
 */
export function changeHead(
  folder: string,
  head: string,
  change: (file: string) => Promise<void>,
): Promise<void> {
  const file = path.join(folder, head);
  if (process.platform !== 'win32') return change(file);
  const turn = retryWhileLocked(() => fs.open(valuePath(folder, valueIdOf(head)), OPEN_UNSHARED));
  return using(turn, () => change(file));
}
