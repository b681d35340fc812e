import fs from 'node:fs/promises';
import { inFolder } from '../../common/fs/file-system.js';
import { totalLength } from '../../common/sizes.js';
import { storageFull } from '../../common/upload-error.js';
import type { ByteSource } from '../storage.js';
import type { DiskFolders } from './disk-folders.js';

const TRUSTED_MS = 100;

/** Keeps `minFreeBytes` of the disk for others. Between two looks, it counts what we write. */
export class FreeSpace {
  #free = 0;
  #lookedAt = -Infinity;

  constructor(
    private readonly folders: DiskFolders,
    private readonly minFreeBytes: number,
  ) {}

  /** Throws unless there is room, with `bytes` more written too. Those then count as written. */
  async check(bytes = 0): Promise<void> {
    if (this.minFreeBytes === 0) return;
    const needed = this.minFreeBytes + bytes;
    if (this.#free < needed || performance.now() - this.#lookedAt > TRUSTED_MS) {
      this.#free = Math.min(...(await Promise.all(this.folders.standing.map(freeBytesIn))));
      this.#lookedAt = performance.now();
    }
    if (this.#free < needed) {
      const reason = `${this.#free} bytes are free, and minFreeBytes is ${this.minFreeBytes}.`;
      throw storageFull(new Error(reason));
    }
    this.#free -= bytes;
  }

  guard(source: ByteSource): ByteSource {
    return this.minFreeBytes === 0 ? source : this.#guard(source);
  }

  async *#guard(source: ByteSource): ByteSource {
    for await (const batch of source) {
      await this.check();
      this.#free -= totalLength(batch);
      yield batch;
    }
  }
}

async function freeBytesIn(folder: string): Promise<number> {
  const { bavail, bsize } = await inFolder(folder, () => fs.statfs(folder));
  return bavail * bsize;
}
