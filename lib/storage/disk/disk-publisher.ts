import { constants } from 'node:fs';
import fs from 'node:fs/promises';
import path from 'node:path';
import { digestId, randomId } from '../../common/ids.js';
import { hasCode, ignoring, UploadError } from '../../common/upload-error.js';
import { claimFreeName } from '../free-name.js';
import { targetIsTemporary, targetOutOfBounds } from '../keys.js';
import type { Destination, Published } from '../storage.js';
import { type DiskFolders, parseTempName, stagingPath } from './disk-folders.js';
import {
  exists,
  flushFile,
  flushFolder,
  ifMissing,
  inFolder,
  isInside,
  removeFile,
} from './file-system.js';

const NO_HARD_LINKS = ['EPERM', 'ENOTSUP', 'ENOSYS', 'EMLINK'];

/** Moves temporary files to their final names. */
export class DiskPublisher {
  constructor(
    private readonly folders: DiskFolders,
    private readonly fsync: boolean,
  ) {}

  async publish(file: string, destination: Destination): Promise<Published> {
    try {
      const folder = await this.#prepareFolder(destination);
      const name = await this.#move(file, folder, destination);
      const savedPath = path.join(folder, name);
      const key = path.relative(this.folders.uploadDir, savedPath).replaceAll(path.sep, '/');
      return { savedPath, name, key };
    } catch (error) {
      throw explain(error, destination.name);
    }
  }

  async #prepareFolder({ dir, folders, name }: Destination): Promise<string> {
    const { uploadDir, tempDir } = this.folders;
    const base = path.resolve(uploadDir, dir);
    if (base === uploadDir && folders.length === 0) return base;

    const realBase = await resolveLinks(base);
    if (this.folders.isTemporary(realBase)) throw targetIsTemporary();
    let folder = path.join(base, ...folders);
    // An uploaded tree can have a folder that happens to be called as ours is.
    if (isInside(tempDir, folder) && isInside(base, tempDir)) {
      const renamed = `_${path.basename(tempDir)}`;
      folder = path.join(path.dirname(tempDir), renamed, path.relative(tempDir, folder));
    }
    const realFolder = await resolveLinks(folder);
    if (!isInside(realBase, realFolder)) throw targetOutOfBounds();
    if (this.folders.isTemporary(path.join(realFolder, name))) throw targetIsTemporary();

    const firstMade = await fs.mkdir(folder, { recursive: true });
    if (firstMade && this.fsync) {
      for (let made = folder; isInside(firstMade, made); made = path.dirname(made)) {
        await flushFolder(path.dirname(made));
      }
    }
    return folder;
  }

  async #move(file: string, folder: string, destination: Destination): Promise<string> {
    const name = await this.#rename(file, file, folder, destination).catch(ignoring('EXDEV'));
    if (name !== undefined) return name;

    // Another device: copy under a hidden name, so that the final one is never half-written.
    const staging = stagingPath(folder, randomId());
    const copied = await this.#withStaging(file, staging, async () => {
      await inFolder(folder, () => fs.copyFile(file, staging, constants.COPYFILE_FICLONE));
      return this.#rename(file, staging, folder, destination);
    });
    await removeFile(file);
    return copied;
  }

  async #rename(temp: string, file: string, folder: string, { name, overwrite }: Destination) {
    const pathOf = (candidate: string) => path.join(folder, candidate);
    if (this.fsync) await flushFile(file);
    if (overwrite) {
      await inFolder(folder, () => fs.rename(file, pathOf(name)));
    } else {
      const isTaken = (candidate: string) => exists(pathOf(candidate));
      const claim = (candidate: string) => this.#claim(temp, file, pathOf(candidate));
      name = await claimFreeName({ id: folder, isTaken, claim }, name);
      await removeFile(file);
    }
    if (this.fsync) await flushFolder(folder);
    return name;
  }

  /** `link` fails on a taken name, where `rename` would replace it. */
  async #claim(temp: string, file: string, target: string): Promise<boolean> {
    const folder = path.dirname(target);
    try {
      await inFolder(folder, () => fs.link(file, target));
      return true;
    } catch (error) {
      if (hasCode(error, 'EEXIST')) return false;
      if (!hasCode(error, ...NO_HARD_LINKS)) throw error;
    }
    // Without hard links (exFAT, some network mounts) a marker reserves the name.
    const marker = stagingPath(folder, digestId(path.basename(target).toLowerCase()));
    const handle = await fs.open(marker, 'wx').catch(ignoring('EEXIST'));
    if (!handle) return false;
    await handle.close();
    return this.#withStaging(temp, marker, async () => {
      if (await exists(target)) return false;
      await fs.rename(file, target);
      return true;
    });
  }

  /** A pointer in tempDir lets the sweep find the staging file after a crash. */
  async #withStaging<T>(temp: string, staging: string, action: () => Promise<T>): Promise<T> {
    const id = parseTempName(path.basename(temp))?.id ?? randomId();
    const pointer = this.folders.tempPath(id, parseInt(randomId().slice(0, 12), 16), 'pointer');
    try {
      await fs.writeFile(pointer, staging);
      return await action();
    } finally {
      await removeFile(staging);
      await removeFile(pointer);
    }
  }
}

/** Like `realpath`, for a path whose end may not exist yet. */
async function resolveLinks(file: string): Promise<string> {
  const real = await fs.realpath(file).catch(ifMissing);
  const parent = path.dirname(file);
  if (real !== undefined || parent === file) return real ?? file;
  return path.join(await resolveLinks(parent), path.basename(file));
}

function explain(error: unknown, name: string): unknown {
  if (hasCode(error, 'ENAMETOOLONG')) {
    return new UploadError('TARGET_INVALID', `The folder path of "${name}" is too long.`, error);
  }
  if (hasCode(error, 'ENOTDIR', 'EEXIST', 'EISDIR', 'ENOTEMPTY')) {
    const message = `"${name}" cannot be saved: a file and a folder would have the same name.`;
    return new UploadError('TARGET_CONFLICT', message, error);
  }
  return error;
}
