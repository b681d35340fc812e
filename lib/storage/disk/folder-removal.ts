import { isUtf8 } from 'node:buffer';
import type { Dirent, PathLike } from 'node:fs';
import fs from 'node:fs/promises';
import path from 'node:path';
import { finishEach } from '../../common/concurrency.js';
import { ifMissing, MISSING } from '../../common/fs/file-system.js';
import { removeFolder, unlink } from '../../common/fs/held-files.js';
import { hasCode } from '../../common/upload-error.js';
import { type DiskFolders, isHiddenName, isRemnant } from './disk-folders.js';
import { Staging } from './staging.js';

const BATCH = 256;
/** Some disks skip names in a listing that is being emptied. Saves may keep refilling one. */
const MOST_PASSES = 20;

/** A path is bytes only if it is not UTF-8. */
type AnyPath = string | Buffer;

/** Removes a real folder with all in it but `tempDir`, and gives the number of saved files. */
export async function removeWithContent(folder: AnyPath, folders: DiskFolders): Promise<number> {
  let count = 0;
  for (let pass = 1; pass <= MOST_PASSES; pass++) {
    const removed = await empty(folder, folders);
    count += removed;
    if ((await removeIfEmpty(folder)) || (removed === 0 && pass > 1)) break;
  }
  return count;
}

/** Says whether the folder is gone. */
export function removeIfEmpty(folder: PathLike): Promise<boolean> {
  return removeFolder(folder).then(
    () => true,
    (error) => {
      if (!hasCode(error, ...MISSING, 'ENOTEMPTY', 'EEXIST')) throw error;
      return hasCode(error, ...MISSING);
    },
  );
}

async function empty(folder: AnyPath, folders: DiskFolders): Promise<number> {
  const staging = new Staging(folders, false);
  let count = 0;
  const remove = async (entry: Dirent) => {
    const [file, name] = [childOf(folder, entry), String(entry.name)];
    const isSaved = entry.isFile() && !isHiddenName(name);
    const removing = isSaved && typeof file === 'string' ? staging.remove(file) : unlink(file);
    if ((await removing.then(() => true, ifMissing)) && isSaved) count++;
  };

  const batch: Dirent[] = [];
  const options = { bufferSize: BATCH, encoding: 'buffer' as BufferEncoding };
  for await (const entry of (await fs.opendir(folder, options).catch(ifMissing)) ?? []) {
    if (entry.isDirectory()) {
      const child = childOf(folder, entry);
      if (!(await folders.isTemporary(String(child))))
        count += await removeWithContent(child, folders);
    } else if (!isRemnant(String(entry.name)) && batch.push(entry) === BATCH) {
      await finishEach(batch.splice(0), remove);
    }
  }
  await finishEach(batch, remove);
  return count;
}

function childOf(folder: AnyPath, { name }: Dirent): AnyPath {
  const bytes = Buffer.concat([folder, path.sep, name].map((each) => Buffer.from(each)));
  return isUtf8(bytes) ? String(bytes) : bytes;
}
