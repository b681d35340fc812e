import { randomUUID } from 'node:crypto';
import path from 'node:path';
import type { AppRequest } from '../common/app-request.js';
import { cleanFileName, cleanPath, PATH_SEPARATOR } from '../common/file-names.js';
import { UploadError } from '../common/upload-error.js';
import type { RouteRules } from '../rules/route-rules.js';
import type { ReceivedFile } from '../rules/upload-rules.js';
import { keySegments, targetOutOfBounds } from '../storage/keys.js';
import type { Destination } from '../storage/storage.js';
import type { Store } from '../storage/store.js';
import type { StoreName, Stores } from '../storage/stores.js';

export interface SaveOptions {
  /** A name from the module's `stores`. @default the default store */
  store?: StoreName;
  /** Absolute, or a folder under `uploadDir`. @default uploadDir */
  dir?: string;
  /** Cleaned as an uploaded name is. @default by the `naming` rule */
  filename?: string;
  /** @default false: a taken name gets ` (1)` */
  overwrite?: boolean;
  /** Rebuilds the uploaded folder tree under `dir`. @default false */
  keepFolder?: boolean;
}

/** Options, or the file's path. A path that ends in a separator, or names a folder that exists, is a folder. */
export type SaveTarget = string | SaveOptions;

/** Where saved files go. */
export interface SaveRoot {
  stores: Pick<Stores, 'get'>;
}

/** A `store` that is given as `undefined` counts: it is what a file in the default store has. */
export function storeNamedIn(options: unknown, otherwise: StoreName): StoreName {
  const isGiven = typeof options === 'object' && !!options && 'store' in options;
  return isGiven ? (options.store as StoreName) : otherwise;
}

/** `savedPath` looks like a target on S3, but would make a key of the whole text. */
export function refuseBucketUrl(target: unknown): void {
  if (typeof target !== 'string' || !/^s3:\/\//i.test(target)) return;
  const advice = 'Give a key, and choose another bucket by the store option.';
  throw new UploadError('TARGET_INVALID', `A target cannot be an s3:// URL. ${advice}`);
}

export async function resolveTarget(
  target: SaveTarget,
  file: ReceivedFile,
  naming: RouteRules['naming'],
  req: AppRequest,
  store: Store,
): Promise<Destination> {
  const options = typeof target === 'string' ? await readPath(target, store) : target;
  const { dir = '', filename, overwrite = false, keepFolder = false } = options;
  checkTarget(dir, filename ?? '');

  const named = filename ? [cleanFileName(filename)] : await applyNaming(file, naming, req);
  const name = named.pop() ?? cleanFileName(file.originalName);
  const folders = [...(keepFolder ? cleanPath(file.folder) : []), ...named];
  const place = underRoot(dir, store.uploadDir);
  // A file in a named store must have a key that leads to it.
  if (store.name && !keySegments(`${place || '.'}/`)) throw targetOutOfBounds();
  return { dir: place, folders, name, overwrite };
}

function checkTarget(dir: unknown, filename: unknown): void {
  if (typeof dir !== 'string' || dir.includes('\0') || typeof filename !== 'string') {
    throw new UploadError('TARGET_INVALID', "The target's dir and filename must be plain text.");
  }
  refuseBucketUrl(dir);
  if (!path.isAbsolute(dir) && dir.split(PATH_SEPARATOR).includes('..')) throw targetOutOfBounds();
}

/** An absolute path inside `uploadDir` becomes relative, so that it works on S3 too. */
function underRoot(dir: string, uploadDir: string): string {
  const relative = path.isAbsolute(dir) ? path.relative(uploadDir, dir) : dir;
  const segments = relative.split(path.sep);
  return segments[0] === '..' || path.isAbsolute(relative) ? dir : segments.join('/');
}

async function readPath(target: string, store: Store): Promise<SaveOptions> {
  refuseBucketUrl(target);
  if (PATH_SEPARATOR.test(target.slice(-1))) return { dir: target };
  const [dir, filename] = [path.dirname(target), path.basename(target)];
  checkTarget(dir, filename);
  return (await isFolder(target, store)) ? { dir: target } : { dir, filename };
}

async function isFolder(target: string, { uploadDir, storage }: Store): Promise<boolean> {
  if (target.includes('\0')) return false;
  const place = underRoot(target, uploadDir);
  if (place === '' || place === '.') return true;
  const [dir, name] = [path.dirname(place), path.basename(place)];
  return storage.isFolder({ dir, folders: [], name, overwrite: false });
}

/** The segments of the name, or none for the original one. */
async function applyNaming(file: ReceivedFile, naming: RouteRules['naming'], req: AppRequest) {
  if (naming === 'original') return [];
  if (naming === 'uuid') {
    const id = randomUUID();
    return [id.slice(0, 2), id.slice(2, 4), cleanFileName(`${id}.${file.extension}`)];
  }
  const name: unknown = await naming(file, req);
  if (typeof name === 'string') return cleanPath(name);
  throw new UploadError('MISCONFIGURED', 'The naming function must give a string.');
}
