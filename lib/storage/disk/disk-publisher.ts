import fs from 'node:fs/promises';
import path from 'node:path';
import { hasCode, ignoring, UploadError } from '../../common/upload-error.js';
import { targetTooLong } from '../keys.js';
import type { Destination, Publication } from '../storage.js';
import type { DiskFolders } from './disk-folders.js';
import { FilePlacer, type Placed } from './file-placer.js';
import { type FileStamp, wasWrittenTo } from './file-stamp.js';
import { exists, ifMissing, MISSING, removeFile } from '../../common/fs/file-system.js';
import { flushFolder } from '../../common/fs/flushing.js';
import { currentStats, bypassCacheIfMissing } from '../../common/fs/fresh-reads.js';
import { TargetFolders } from './target-folders.js';

/** Each try but the first means that an undo has just removed the folder. */
const MOST_TRIES = 50;

/** Saves temporary files, and undoes saves. */
export class DiskPublisher {
  readonly #targets: TargetFolders;
  readonly #placer: FilePlacer;

  constructor(
    private readonly folders: DiskFolders,
    private readonly fsync: boolean,
  ) {
    this.#targets = new TargetFolders(folders, fsync);
    this.#placer = new FilePlacer(folders, fsync);
  }

  publish(temp: string, destination: Destination): Promise<Publication> {
    return this.#publish(temp, destination).catch((error) => {
      throw explain(error, destination.name);
    });
  }

  async isFolder({ dir, folders, name }: Destination): Promise<boolean> {
    const base = path.resolve(this.folders.uploadDir, dir);
    const looking = bypassCacheIfMissing(base, path.join(base, ...folders, name), (file) =>
      fs.stat(file),
    );
    const stats = await looking.catch(ignoring(...MISSING, 'ENOTDIR', 'ENAMETOOLONG'));
    return stats?.isDirectory() ?? false;
  }

  async #publish(temp: string, destination: Destination): Promise<Publication> {
    const folder = await this.#targets.locate(destination);
    const made = new Set<string>();
    const { name, stamp } = await this.#place(temp, folder, destination, made).catch(
      async (error) => {
        await this.#targets.takeBack(folder, made);
        throw error;
      },
    );
    if (!destination.isUndoable) await removeFile(temp);
    if (this.fsync) await flushFolder(folder);

    const savedPath = path.join(folder, name);
    const key = path.relative(this.folders.uploadDir, savedPath).replaceAll(path.sep, '/');
    if (!stamp) return { savedPath, name, key };
    let undoing: Promise<void> | undefined;
    const undo = () => (undoing ??= this.#undo(temp, savedPath, stamp, made));
    return { savedPath, name, key, undo };
  }

  async #place(temp: string, folder: string, to: Destination, made: Set<string>): Promise<Placed> {
    for (let tries = 1; ; tries++) {
      try {
        if (tries > 1 || folder !== this.folders.uploadDir) await this.#targets.make(folder, made);
        return await this.#placer.place(temp, folder, to);
      } catch (error) {
        if (!hasCode(error, ...MISSING) || tries === MOST_TRIES || !(await exists(temp)))
          throw error;
      }
    }
  }

  async #undo(temp: string, savedPath: string, stamp: FileStamp, made: Set<string>) {
    const folder = path.dirname(savedPath);
    await this.#placer.remove(temp, savedPath, stamp);
    if (this.fsync) await flushFolder(folder).catch(ifMissing);
    await this.#targets.takeBack(folder, made);

    // Through a hard link, a change to the saved file was a change to the source.
    const source = await currentStats(temp).catch(ifMissing);
    const wasShared = source?.dev === stamp.dev && source.ino === stamp.ino;
    if (wasShared && wasWrittenTo(stamp, source)) await removeFile(temp);
  }
}

function explain(error: unknown, name: string): unknown {
  if (hasCode(error, 'ENAMETOOLONG')) return targetTooLong(name, error);
  if (hasCode(error, 'ENOTDIR', 'EEXIST', 'EISDIR', 'ENOTEMPTY')) {
    const message = `"${name}" cannot be saved: a file and a folder would have the same name.`;
    return new UploadError('TARGET_CONFLICT', message, error);
  }
  return error;
}
