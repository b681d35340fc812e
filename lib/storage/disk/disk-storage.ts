import { createReadStream } from 'node:fs';
import fs from 'node:fs/promises';
import path from 'node:path';

import { randomId } from '../../common/ids.js';
import { KiB } from '../../common/sizes.js';
import { ignoring } from '../../common/upload-error.js';
import type {
  ByteRange,
  ByteSource,
  Destination,
  FileTree,
  TempSource,
  Storage,
} from '../storage.js';
import { type DiskFolders, isStagingPath, parseTempName } from './disk-folders.js';
import { DiskPartials } from './disk-partials.js';
import { DiskPublisher } from './disk-publisher.js';
import { DiskTree } from './disk-tree.js';
import {
  ifMissing,
  inFolder,
  MISSING,
  namesIn,
  removeFile,
  using,
} from '../../common/fs/file-system.js';
import { FileWriter, sourceOf } from './file-writer.js';
import { FreeSpace } from './free-space.js';
import { currentStats } from '../../common/fs/fresh-reads.js';

export class DiskStorage implements Storage {
  readonly partials: DiskPartials;
  readonly #publisher: DiskPublisher;
  readonly #freeSpace: FreeSpace;

  constructor(
    private readonly folders: DiskFolders,
    private readonly fsync: boolean,
    minFreeBytes = 0,
  ) {
    folders.create();
    this.#freeSpace = new FreeSpace(folders, minFreeBytes);
    this.partials = new DiskPartials(folders, fsync, this.#freeSpace);
    this.#publisher = new DiskPublisher(folders, fsync);
  }

  async writeTemp(formId: string, index: number, source: ByteSource): Promise<string> {
    const file = this.folders.tempPath(formId, index, 'form');
    const opening = inFolder(this.folders.tempDir, () => FileWriter.open(file, 'wx', this.fsync));
    try {
      await using(opening, (writer) => writer.write(0, this.#freeSpace.guard(source)));
      return file;
    } catch (error) {
      await removeFile(file);
      throw error;
    }
  }

  checkFreeSpace(): Promise<void> {
    return this.#freeSpace.check();
  }

  removeTemp(location: string): Promise<void> {
    return removeFile(location);
  }

  read(location: string, range?: ByteRange): AsyncIterable<Buffer> {
    return createReadStream(location, { ...range, highWaterMark: 256 * KiB });
  }

  async publish(source: TempSource, _size: number, destination: Destination) {
    if (typeof source === 'string') return this.#publisher.publish(source, destination);
    const temp = await this.writeTemp(randomId(), 0, sourceOf(source));
    try {
      const published = await this.#publisher.publish(temp, destination);
      if (destination.isUndoable) await removeFile(temp);
      return published;
    } catch (error) {
      await removeFile(temp);
      throw error;
    }
  }

  isFolder(destination: Destination): Promise<boolean> {
    return this.#publisher.isFolder(destination);
  }

  tree(folder = ''): FileTree {
    return new DiskTree(path.join(this.folders.uploadDir, folder), this.folders);
  }

  async sweep(time: number, isInUse: (id: string) => Promise<boolean>): Promise<void> {
    for await (const name of namesIn(this.folders.tempDir)) {
      const ours = parseTempName(name);
      const file = path.join(this.folders.tempDir, name);
      const stats = ours && (await fs.lstat(file).catch(ifMissing));
      if (!ours || !stats?.isFile() || stats.mtimeMs >= time || (await isInUse(ours.id))) continue;
      const current = await currentStats(file).catch(ignoring(...MISSING, 'EACCES'));
      if (current && current.mtimeMs >= time) continue;
      if (ours.kind === 'pointer') {
        const staging = await fs.readFile(file, 'utf8').catch(ifMissing);
        if (staging && isStagingPath(staging)) await removeFile(staging);
      }
      await removeFile(file);
    }
  }
}
