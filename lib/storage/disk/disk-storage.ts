import { createReadStream } from 'node:fs';
import fs from 'node:fs/promises';
import path from 'node:path';
import {
  copyFile,
  ifMissing,
  inFolder,
  MISSING,
  namesIn,
  removeFile,
  using,
} from '../../common/fs/file-system.js';
import { currentStats } from '../../common/fs/fresh-reads.js';
import { randomId } from '../../common/ids.js';
import { KiB } from '../../common/sizes.js';
import { ignoring } from '../../common/upload-error.js';
import type {
  ByteRange,
  ByteSource,
  Destination,
  FileTree,
  Publication,
  SourceFile,
  Storage,
  TempSource,
} from '../storage.js';
import { type DiskFolders, parseTempName } from './disk-folders.js';
import { DiskPartials } from './disk-partials.js';
import { DiskPublisher } from './disk-publisher.js';
import { DiskTree, ifUnreachable } from './disk-tree.js';
import { FileWriter, sourceOf } from './file-writer.js';
import { FreeSpace } from './free-space.js';
import { keepOpen, removeTemp } from './open-temps.js';
import { followPointer } from './staging.js';

export class DiskStorage implements Storage {
  readonly partials: DiskPartials;
  readonly #publisher: DiskPublisher;
  readonly #freeSpace: FreeSpace;

  constructor(
    readonly folders: DiskFolders,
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
    const open = () => FileWriter.open(file, 'wx', this.fsync);
    let isKept = false;
    try {
      const writer = await inFolder(this.folders.tempDir, open);
      try {
        const size = await writer.write(0, this.#freeSpace.guard(source));
        isKept = this.fsync && keepOpen(file, writer, size);
      } finally {
        if (!isKept) await writer.close();
      }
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
    return removeTemp(location);
  }

  read(location: string, range?: ByteRange): AsyncIterable<Buffer> {
    return createReadStream(location, { ...range, highWaterMark: 256 * KiB });
  }

  publish(source: TempSource, _size: number, destination: Destination): Promise<Publication> {
    if (typeof source !== 'string') return this.#publishBytes(source, destination);
    const incoming = {
      file: source,
      mayMove: !destination.isUndoable,
      ownerId: parseTempName(path.basename(source))?.id ?? randomId(),
      copyTo: (file: string) => copyFile(source, file),
    };
    return this.#publisher.publish(incoming, destination);
  }

  async copyIn(source: SourceFile, destination: Destination): Promise<Publication> {
    const { storage, location = '', size, use } = source;
    const stats = storage instanceof DiskStorage && (await fs.lstat(location).catch(ifUnreachable));
    const ownerId = stats ? storage.#ownerOf(location) : undefined;
    // A symbolic link is read through, and so is a saved file that has been replaced since.
    const file = stats && stats.isFile() && (ownerId || stats.size === size) ? location : undefined;
    const copyTo = async (copy: string) => {
      await this.#freeSpace.check(size);
      const isCopied = file && (await copyFile(file, copy).then(() => true, ifMissing));
      if (isCopied && (ownerId || (await fs.stat(copy)).size === size)) return;
      if (isCopied) await removeFile(copy);
      const opening = FileWriter.open(copy, 'wx', this.fsync);
      await using(opening, (writer) => writer.write(0, oneByOne(source.read())));
    };
    const mayMove = use === 'take' && !destination.isUndoable;
    const incoming = { file: use === 'copy' ? undefined : file, mayMove, ownerId, copyTo };
    return this.#publisher.publish({ ...incoming, needsKey: true }, destination);
  }

  overlaps(other: Storage): boolean {
    const reaches = (a: DiskFolders, b: DiskFolders) => b.standing.some((each) => a.reaches(each));
    if (!(other instanceof DiskStorage)) return false;
    return reaches(this.folders, other.folders) || reaches(other.folders, this.folders);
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
      const stats = ours && (await fs.lstat(file).catch(ifUnreachable));
      if (!ours || !stats?.isFile() || stats.mtimeMs >= time || (await isInUse(ours.id))) continue;
      const current = await currentStats(file).catch(ignoring(...MISSING, 'EACCES'));
      if (current && current.mtimeMs >= time) continue;
      if (ours.kind === 'pointer') await followPointer(file);
      await removeTemp(file);
    }
  }

  async #publishBytes(bytes: Buffer, destination: Destination): Promise<Publication> {
    const temp = await this.writeTemp(randomId(), 0, sourceOf(bytes));
    try {
      const published = await this.publish(temp, 0, { ...destination, isUntouched: true });
      if (destination.isUndoable) await removeTemp(temp);
      return published;
    } catch (error) {
      await removeTemp(temp);
      throw error;
    }
  }

  /** The form or upload whose temporary file this is. A saved file has none, whatever its name. */
  #ownerOf(location: string): string | undefined {
    const isTemp = path.relative(this.folders.tempDir, path.dirname(location)) === '';
    return isTemp ? parseTempName(path.basename(location))?.id : undefined;
  }
}

async function* oneByOne(chunks: AsyncIterable<Buffer>): ByteSource {
  for await (const chunk of chunks) yield [chunk];
}
