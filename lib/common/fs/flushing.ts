import { ignoring } from '../upload-error.js';
import { close, open, openFolder, sync } from './descriptors.js';

interface FolderFlush {
  done: Promise<void>;
  /** Shared by all who came while this one ran. It may have begun before their change. */
  next?: Promise<void>;
}

const running = new Map<string, FolderFlush>();

export const flushFile = (file: string) => flush(open(file, 'r+'));

/** Makes a new or changed name durable. Callers at the same time share one flush. */
export function flushFolder(folder: string): Promise<void> {
  const current = running.get(folder);
  if (!current) return start(folder);
  const startNext = () => start(folder);
  return (current.next ??= current.done.then(startNext, startNext));
}

function start(folder: string): Promise<void> {
  // Windows and some network mounts cannot flush a folder.
  const flushing = flush(openFolder(folder)).catch(
    ignoring('EISDIR', 'EPERM', 'EINVAL', 'ENOTSUP'),
  );
  const end = () => {
    if (!entry.next) running.delete(folder);
  };
  const entry: FolderFlush = { done: flushing.finally(end) };
  running.set(folder, entry);
  return entry.done;
}

async function flush(opening: Promise<number>): Promise<void> {
  const descriptor = await opening;
  try {
    await sync(descriptor);
  } finally {
    await close(descriptor);
  }
}
