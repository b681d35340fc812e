import { hasCode } from '../../common/upload-error.js';
import type { FileLocation } from '../../download/roots.js';
import { fileNotFound } from '../../storage/keys.js';
import type { Stores } from '../../storage/stores.js';
import { report } from '../dext-upload.exception.js';

/** Sends a link's files. Its 404 shows `shownName` at most, and no key, root or store. */
export async function hidingLocations(
  stores: Stores,
  locations: FileLocation[],
  send: () => Promise<void>,
  shownName?: string,
): Promise<void> {
  try {
    for (const { store } of locations) stores.get(store);
  } catch (error) {
    report('A link names a store that this server lacks', error);
    throw fileNotFound(shownName);
  }
  await send().catch((error: unknown) => {
    throw hasCode(error, 'FILE_NOT_FOUND') ? fileNotFound(shownName) : error;
  });
}
