import type { Stats } from 'node:fs';
import { finishAll } from '../concurrency.js';
import { hasCode, ignoring } from '../upload-error.js';
import { close, open, openFolder, stat, statPath, sync } from './descriptors.js';
import { isWindows } from './held-files.js';

type Waiter = (flush: Promise<void>) => void;

/** For each folder that is being flushed, those who wait for its next flush. */
const queues = new Map<string, Waiter[]>();

// Windows and some network mounts cannot flush a folder.
const ifUnsupported = ignoring('EISDIR', 'EPERM', 'EINVAL', 'ENOTSUP');

export async function flushFile(file: string): Promise<void> {
  // Windows and SMB flush only a file that is open for writing, which a read-only one cannot be.
  const descriptor = await open(file, 'r+').catch((error) => {
    if (isWindows() || !hasCode(error, 'EACCES')) throw error;
    return open(file, 'r');
  });
  try {
    await sync(descriptor);
  } finally {
    await close(descriptor);
  }
}

/**
 * Makes a new or changed name durable. A flush under way may have begun before the change, so all
 * who come during one share the next.
 */
export function flushFolder(folder: string): Promise<void> {
  return new Promise((resolve) => {
    const queue = queues.get(folder);
    if (queue) queue.push(resolve);
    else void flushWhileAsked(folder, [resolve]);
  });
}

async function flushWhileAsked(folder: string, queue: Waiter[]): Promise<void> {
  queues.set(folder, queue);
  const opened = new OpenFolder(folder);
  while (queue.length > 0) {
    const waiters = queue.splice(0);
    const flush = opened.flush().catch(ifUnsupported);
    await flush.catch(() => undefined);
    for (const settle of waiters) settle(flush);
  }
  queues.delete(folder);
  await opened.close();
}

/** Keeps a folder's descriptor from one flush to the next. */
class OpenFolder {
  #descriptor?: number;
  #identity?: Promise<Stats>;

  constructor(private readonly folder: string) {}

  async flush(): Promise<void> {
    try {
      if (this.#descriptor !== undefined && (await this.#flushAgain(this.#descriptor))) return;
      await this.close();
      await sync((this.#descriptor = await openFolder(this.folder)));
    } catch (error) {
      await this.close();
      throw error;
    }
  }

  /** Never throws: nothing was written through the descriptor. */
  async close(): Promise<void> {
    const descriptor = this.#descriptor;
    this.#descriptor = this.#identity = undefined;
    if (descriptor !== undefined) await close(descriptor).catch(() => undefined);
  }

  /** Says whether the descriptor was still the folder's: another may have taken its name since. */
  async #flushAgain(descriptor: number): Promise<boolean> {
    const isCurrent = Promise.all([
      (this.#identity ??= stat(descriptor)),
      statPath(this.folder),
    ]).then(
      ([kept, named]) => kept.ino === named.ino && kept.dev === named.dev,
      () => false,
    );
    // NFS fails the flush of a folder that is gone, which says nothing of its successor.
    const flush = sync(descriptor).catch(async (error) => {
      if (await isCurrent) throw error;
    });
    await finishAll([flush, isCurrent]);
    return isCurrent;
  }
}
