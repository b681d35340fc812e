import fs from 'node:fs/promises';
import { finishAll } from '../../common/concurrency.js';
import { bytesLost, hasCode } from '../../common/upload-error.js';
import type { ByteSource, TempSource, Layout, PartialStore, PartialUpload } from '../storage.js';
import type { DiskFolders } from './disk-folders.js';
import {
  ifMissing,
  inFolder,
  linkOrCopy,
  readRange,
  removeFile,
} from '../../common/fs/file-system.js';
import { FileWriter, sourceOf } from './file-writer.js';
import { flushFile, flushFolder } from '../../common/fs/flushing.js';
import type { FreeSpace } from './free-space.js';
import { currentStats, bypassCacheIfMissing } from '../../common/fs/fresh-reads.js';
import { retryWhileLocked } from '../../common/fs/held-files.js';
import { statPath } from '../../common/fs/descriptors.js';
import { isOnLocalDisk } from '../../common/fs/local-disk.js';
import { closeTemp, flushTemp, keepOpen, removeTemp, unflushedPartials } from './open-temps.js';

const KEPT_OPEN_MS = 500;
const KINDS = ['part', 'whole'] as const;

/** The first `length` bytes of one file. What lies past them counts for nothing. */
interface Segment {
  epoch: number;
  kind: (typeof KINDS)[number];
  length: number;
}

const segmentsOf = (layout?: Layout) => (layout as { segments?: Segment[] })?.segments ?? [];

/** A file left under the name is replaced, never written to: a saved file may share its bytes. */
async function createAnew<T>(file: string, create: () => Promise<T>): Promise<T> {
  try {
    return await create();
  } catch (error) {
    if (!hasCode(error, 'EEXIST')) throw error;
    await removeFile(file);
    return create();
  }
}

/**
 * Each epoch writes to a file of its own. A writer that was cut off may still hold the file
 * before, but it can only write past the length that counts there.
 */
export class DiskPartials implements PartialStore {
  constructor(
    private readonly folders: DiskFolders,
    private readonly fsync: boolean,
    private readonly freeSpace: FreeSpace,
  ) {}

  async append(upload: PartialUpload, source: ByteSource): Promise<Layout> {
    const { epoch, layout } = upload;
    const segments = segmentsOf(layout);
    const own = segments.find((segment) => segment.epoch === epoch);
    const segment = own ?? { epoch, kind: 'part', length: 0 };
    const length = await this.#extend(upload, segment, this.freeSpace.guard(source));
    return { segments: [...segments.filter((other) => other !== own), { ...segment, length }] };
  }

  async adopt(upload: PartialUpload, source: TempSource): Promise<Layout> {
    const { id, epoch, size } = upload;
    const whole: Segment = { epoch, kind: 'whole', length: 0 };
    if (typeof source === 'string') {
      const file = this.#path(id, whole);
      await createAnew(file, () => linkOrCopy(source, file));
      if (this.fsync) await finishAll([flushFile(file), flushFolder(this.folders.tempDir)]);
    } else {
      await this.#extend(upload, whole, sourceOf(source));
    }
    return { segments: [{ ...whole, length: size }] };
  }

  async flush({ id, layout }: PartialUpload): Promise<void> {
    if (!this.fsync) return;
    const files = segmentsOf(layout).map((segment) => this.#path(id, segment));
    await finishAll([...files.map((file) => flushTemp(file)), flushFolder(this.folders.tempDir)]);
    for (const file of files) unflushedPartials.delete(file);
  }

  async assemble(upload: PartialUpload) {
    const { id, epoch, layout } = upload;
    const segments = segmentsOf(layout);
    let [whole] = segments;
    if (!whole || segments.length > 1 || !(await this.#isFinal(id, whole, epoch))) {
      whole = { epoch, kind: 'whole', length: 0 };
      whole.length = await this.#extend(upload, whole, this.#read(id, segments));
    }
    return { location: this.#path(id, whole), layout: { segments: [whole] } };
  }

  async prune({ id, layout }: PartialUpload, previous: Layout): Promise<void> {
    const kept = new Set(segmentsOf(layout).map((segment) => this.#path(id, segment)));
    const files = segmentsOf(previous).map((segment) => this.#path(id, segment));
    await finishAll(files.filter((file) => !kept.has(file)).map(removeTemp));
  }

  async holds({ id, layout }: PartialUpload, { isQuickCheck = false } = {}): Promise<boolean> {
    for (const segment of segmentsOf(layout)) {
      // A yes from a cache will do between two blocks, since `append` and `assemble` look again.
      const cached = isQuickCheck && (await fs.stat(this.#path(id, segment)).catch(ifMissing));
      if (cached && cached.size >= segment.length) continue;
      if ((await this.#surplus(id, segment)) === undefined) return false;
    }
    return true;
  }

  async remove({ id, epoch }: PartialUpload): Promise<void> {
    // Files are removed by epoch, not by layout: a writer that crashed left a file that no layout names.
    for (let past = 0; past <= epoch; past++)
      await finishAll(KINDS.map((kind) => removeTemp(this.folders.tempPath(id, past, kind))));
  }

  #path(id: string, { epoch, kind }: Segment): string {
    return this.folders.tempPath(id, epoch, kind);
  }

  /** How many bytes the file has past the segment's, or `undefined` if it no longer holds those. */
  async #surplus(id: string, segment: Segment): Promise<number | undefined> {
    const look = isOnLocalDisk(this.folders.tempDir) ? statPath : currentStats;
    const stats = await look(this.#path(id, segment)).catch(ifMissing);
    const surplus = stats ? Number(stats.size) - segment.length : -1;
    // Nothing of ours adds to a whole file.
    return surplus < 0 || (surplus > 0 && segment.kind === 'whole') ? undefined : surplus;
  }

  /** Whether the file has just the segment's bytes, and no writer can add to it any more. */
  async #isFinal(id: string, segment: Segment, epoch: number): Promise<boolean> {
    const surplus = await this.#surplus(id, segment);
    if (surplus === undefined) throw bytesLost();
    return surplus === 0 && (segment.kind === 'whole' || segment.epoch === epoch);
  }

  async #extend({ id, defersFlush }: PartialUpload, segment: Segment, source: ByteSource) {
    const { tempDir } = this.folders;
    const file = this.#path(id, segment);
    const isNew = segment.length === 0;
    closeTemp(file);
    const opening = isNew
      ? inFolder(tempDir, () => createAnew(file, () => FileWriter.open(file, 'wx', this.fsync)))
      : bypassCacheIfMissing(tempDir, file, () => FileWriter.open(file, 'r+', this.fsync));
    const writer = await opening;
    let isKept = false;
    try {
      if (!isNew && (await writer.size()) < segment.length) throw bytesLost();
      const written = await writer.write(segment.length, source);
      if (this.fsync && defersFlush) {
        unflushedPartials.add(file);
        isKept = keepOpen(file, writer, written);
        // After a takeover or an outage, this process may never come back to the file.
        if (isKept) setTimeout(closeTemp, KEPT_OPEN_MS, file).unref();
      } else if (this.fsync) {
        await finishAll([writer.flush(), ...(isNew ? [flushFolder(tempDir)] : [])]);
      }
      return segment.length + written;
    } catch (error) {
      if (isNew) await removeFile(file);
      else if (writer.hasWritten) await writer.truncate(segment.length);
      throw error;
    } finally {
      if (!isKept) await writer.close();
    }
  }

  async *#read(id: string, segments: Segment[]): ByteSource {
    for (const segment of segments) {
      if ((await this.#surplus(id, segment)) === undefined) throw bytesLost();
      const handle = await retryWhileLocked(() => fs.open(this.#path(id, segment), 'r'));
      try {
        for await (const chunk of readRange(handle, { start: 0, end: segment.length - 1 })) {
          yield [chunk];
        }
      } finally {
        await handle.close();
      }
    }
  }
}
