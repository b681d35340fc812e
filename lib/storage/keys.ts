import { win32 } from 'node:path';
import { isWindows } from '../common/fs/held-files.js';
import { refusal } from '../common/refusals.js';
import { UploadError } from '../common/upload-error.js';

/** To Windows, `Z:..` is the parent of that drive's current folder. Elsewhere it is a name. */
export const climbsOnDrive = (key: string) => isWindows() && /^[a-z]:\.\.([\\/]|$)/i.test(key);

/** The segments of a key, or `undefined` if it is absolute or tries to climb. */
export function keySegments(key: unknown): string[] | undefined {
  if (typeof key !== 'string' || key.includes('\0') || !key.isWellFormed()) return undefined;
  if (win32.isAbsolute(key) || key.split(/[\\/]/).includes('..')) return undefined;
  if (climbsOnDrive(key)) return undefined;
  return key.split('/').filter((segment) => segment !== '' && segment !== '.');
}

/** Names a key only if it is a sound one: anything else may be a server path. */
export function fileNotFound(key: unknown): UploadError {
  const name = keySegments(key)?.join('/');
  return refusal('FILE_NOT_FOUND', name ? { fileName: name } : {});
}

export function targetOutOfBounds(): UploadError {
  return new UploadError('TARGET_INVALID', 'The file cannot be saved outside its target folder.');
}

export function targetTooLong(name: string, cause?: unknown): UploadError {
  return new UploadError('TARGET_INVALID', `The folder path of "${name}" is too long.`, cause);
}

export function targetIsTemporary(): UploadError {
  return new UploadError('TARGET_INVALID', 'The file cannot be saved in temporary storage.');
}
