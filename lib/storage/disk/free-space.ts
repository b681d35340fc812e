import fs from 'node:fs/promises';
import { totalLength } from '../../common/sizes.js';
import { UploadError } from '../../common/upload-error.js';
import type { ByteSource } from '../storage.js';
import type { DiskFolders } from './disk-folders.js';
import { inFolder } from '../../common/fs/file-system.js';

const TRUSTED_MS = 100;

/** Keeps `minFreeBytes` of the disk for others. Between two looks, it counts what we write. */
export class FreeSpace {
  #free = 0;
  #lookedAt = -Infinity;

  constructor(
    private readonly folders: DiskFolders,
    private readonly minFreeBytes: number,
  ) {}

  async check(): Promise<void> {
    if (this.minFreeBytes === 0) return;
    if (this.#free < this.minFreeBytes || performance.now() - this.#lookedAt > TRUSTED_MS) {
      const { tempDir, uploadDir } = this.folders;
      this.#free = Math.min(...(await Promise.all([tempDir, uploadDir].map(freeBytesIn))));
      this.#lookedAt = performance.now();
    }
    if (this.#free >= this.minFreeBytes) return;
    const cause = new Error(
      `${this.#free} bytes are free, and minFreeBytes is ${this.minFreeBytes}.`,
    );
    throw new UploadError('STORAGE_FULL', 'The server has no room left for this file.', cause);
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
