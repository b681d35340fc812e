import fs from 'node:fs/promises';
import path from 'node:path';
import { finishAll } from '../../common/concurrency.js';
import { fitForWindows } from '../../common/file-names.js';
import { exists, ifMissing, isInside, MISSING } from '../../common/fs/file-system.js';
import { flushFolder } from '../../common/fs/flushing.js';
import { bypassCacheIfMissing, currentStats } from '../../common/fs/fresh-reads.js';
import { hasCode, ignoring, UploadError } from '../../common/upload-error.js';
import { fileNotFound, targetTooLong } from '../keys.js';
import type { Destination, Publication } from '../storage.js';
import type { DiskFolders } from './disk-folders.js';
import { FilePlacer, type Incoming, type Placed } from './file-placer.js';
import { type FileStamp, wasWrittenTo } from './file-stamp.js';
import { removeTemp } from './open-temps.js';
import { type TargetFolder, TargetFolders } from './target-folders.js';

/** Each try but the first means that the folder has just been removed, as by an undo. */
const MOST_TRIES = 50;
/** What exFAT and shares answer, under Linux, to a name that Windows would not take. */
const NAME_REFUSED = ['EINVAL', 'EILSEQ', 'ENOENT'];

/** Saves files, and undoes saves. */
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

  publish(incoming: Incoming, destination: Destination): Promise<Publication> {
    return this.#publish(incoming, destination).catch((error) => {
      const { dir, name } = destination;
      const fitDir = path.isAbsolute(dir) ? dir : fitForWindows(dir);
      if (fitDir === dir || !hasCode(error, ...NAME_REFUSED)) throw explain(error, name);
      return this.publish(incoming, { ...destination, dir: fitDir });
    });
  }

  async isFolder({ dir, folders, name }: Destination): Promise<boolean> {
    const base = this.#targets.resolve(dir);
    const looking = bypassCacheIfMissing(base, path.join(base, ...folders, name), (file) =>
      fs.stat(file),
    );
    const stats = await looking.catch(ignoring(...MISSING, 'ENOTDIR', 'ENAMETOOLONG', 'EINVAL'));
    return stats?.isDirectory() ?? false;
  }

  async #publish(incoming: Incoming, destination: Destination): Promise<Publication> {
    const target = await this.#targets.locate(destination);
    if (incoming.needsKey) await this.#targets.checkReachable(target, destination.name);
    const made = new Set<string>();
    let placed: Placed;
    try {
      placed = await this.#place(incoming, target, destination, made);
    } catch (error) {
      await this.#targets.takeBack(target.path, made);
      throw error;
    }
    const { file, mayMove, ownerId } = incoming;
    const removing = file && mayMove && ownerId ? [removeTemp(file)] : [];
    await finishAll(this.fsync ? [...removing, flushFolder(target.path)] : removing);

    const { name, stamp } = placed;
    const { uploadDir } = this.folders;
    const folderKey = target.path === uploadDir ? '' : await this.#targets.keyOf(target);
    const key = folderKey ? `${folderKey}/${name}` : name;
    const placedAt = path.join(target.path, name);
    const savedPath = isInside(uploadDir, placedAt) ? path.join(uploadDir, key) : placedAt;
    if (!stamp) return { savedPath, name, key };
    let undoing: Promise<void> | undefined;
    const undo = () => (undoing ??= this.#undo(incoming, placedAt, stamp, made));
    return { savedPath, name, key, undo };
  }

  async #place(incoming: Incoming, target: TargetFolder, to: Destination, made: Set<string>) {
    for (let tries = 1; ; tries++) {
      try {
        if (tries > 1 || !target.wasThere) await this.#targets.make(target.path, made);
        return await this.#placer.place(incoming, target.path, to);
      } catch (error) {
        if (!hasCode(error, ...MISSING) || tries === MOST_TRIES) throw error;
        if (!incoming.file || (await exists(incoming.file))) continue;
        // A saved file can be moved away and back, so that no later look would show the cause.
        throw incoming.ownerId ? error : fileNotFound(undefined);
      }
    }
  }

  async #undo({ file, ownerId }: Incoming, placedAt: string, stamp: FileStamp, made: Set<string>) {
    const folder = path.dirname(placedAt);
    await this.#placer.remove(placedAt, stamp, ownerId);
    if (this.fsync) await flushFolder(folder).catch(ifMissing);
    await this.#targets.takeBack(folder, made);
    if (!file || !ownerId) return;

    // Through a hard link, a change to the saved file was a change to the temporary one.
    const source = await currentStats(file).catch(ifMissing);
    const wasShared = source?.dev === stamp.dev && source.ino === stamp.ino;
    if (wasShared && wasWrittenTo(stamp, source)) await removeTemp(file);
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
