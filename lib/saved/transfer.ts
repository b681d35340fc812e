import { isAbsolute, posix } from 'node:path';
import { Readable } from 'node:stream';
import { hasCode } from '../common/upload-error.js';
import { fileNotFound, keySegments, targetOutOfBounds } from '../storage/keys.js';
import type { Destination, SourceFile } from '../storage/storage.js';
import type { Save, Store } from '../storage/store.js';
import { destinationOf } from './write-file.js';

/** A key in a store. */
export interface Place {
  store: Store;
  key: string;
}

type Manner = Pick<Destination, 'overwrite' | 'isUndoable'>;

export async function copyFile(from: Place, to: Place, manner: Manner): Promise<Save> {
  const destination = { ...destinationOf(to.key), ...manner };
  return withSource(from, 'copy', (source) => to.store.copyIn(source, destination));
}

/**
 * Gives the file its new place. `removeSource` completes the move, so a crash before it leaves
 * both files, and none leaves neither.
 */
export async function beginMove(
  from: Place,
  to: Place,
  manner: Manner,
): Promise<Save & { removeSource?: () => Promise<void> }> {
  const destination = { ...destinationOf(to.key), ...manner };
  const isSource = async (key: string) =>
    from.store === to.store && from.store.isSame(from.key, key);

  return withSource(from, manner.isUndoable ? 'link' : 'take', async (source) => {
    const cleaned = posix.join(destination.dir, destination.name);
    if ((await isSource(to.key)) || (cleaned !== to.key && (await isSource(cleaned)))) {
      const key = keySegments(from.key)?.join('/') ?? '';
      const unmoved = { savedPath: source.location, name: posix.basename(key), key };
      return from.store.describe(unmoved, source.size);
    }
    const save = await to.store.copyIn(source, destination);
    // A storage may clean the key further, and so have overwritten the source with itself.
    if (manner.overwrite && (await isSource(save.file.key))) return save;
    // A symbolic link can lead out of a store on disk, even back to the source.
    if (isAbsolute(save.file.savedPath) && !(await to.store.storage.tree().stat(save.file.key))) {
      await save.undo?.();
      throw targetOutOfBounds();
    }
    const tree = from.store.storage.tree();
    return {
      ...save,
      removeSource: async () => void (await tree.remove(from.key, source.version)),
    };
  });
}

async function withSource<T>(
  { store: { storage }, key }: Place,
  use: SourceFile['use'],
  work: (source: SourceFile & { location: string; version: string }) => Promise<T>,
): Promise<T> {
  const tree = storage.tree();
  const file = await tree.open(key);
  if (!file) throw fileNotFound(key);
  const { location, version, size, etag } = file;
  const read = () => (size > 0 ? file.read({ start: 0, end: size - 1 }) : Readable.from([]));
  try {
    return await work({ storage, location, version, size, etag, read, use });
  } catch (error) {
    if (hasCode(error, 'STORAGE_UNAVAILABLE')) throw error;
    if (hasCode(error, 'FILE_NOT_FOUND')) throw fileNotFound(key);
    // Another request may have removed or replaced the source since it was opened.
    const now = await tree.stat(key).catch((lookError) => {
      throw hasCode(lookError, 'STORAGE_UNAVAILABLE') ? lookError : error;
    });
    throw now?.version === version ? error : fileNotFound(key);
  } finally {
    await file.close();
  }
}
