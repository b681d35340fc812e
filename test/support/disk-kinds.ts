import fs from 'node:fs';
import fsPromises from 'node:fs/promises';
import os from 'node:os';
import path from 'node:path';
import { Readable } from 'node:stream';
import { jest } from '@jest/globals';
import { randomId } from '../../lib/common/ids.js';
import { DiskFolders } from '../../lib/storage/disk/disk-folders.js';
import { DiskStorage } from '../../lib/storage/disk/disk-storage.js';
import { sourceOf } from '../../lib/storage/disk/file-writer.js';
import { defer, filesUnder, scratch } from './files.js';

export const systemError = (code, syscall) => Object.assign(new Error(code), { code, syscall });

/** Puts `replacement(original, ...args)` in the place of a function until the test ends. */
export function intercept(owner, name, replacement) {
  const original = owner[name];
  owner[name] = jest.fn((...args) => replacement(original, ...args));
  defer(() => (owner[name] = original));
  return owner[name];
}

export function destinationOf(key, options = {}) {
  const folders = key.split('/');
  const name = folders.pop();
  return { dir: '', folders, name, overwrite: false, ...options };
}

/** With a `tempDir` of `null`, it is a named store. */
export function diskAt(dir, tempDir = path.join(dir, '.tmp'), fsync = false, minFreeBytes = 0) {
  const folders = new DiskFolders(dir, tempDir ?? undefined);
  const storage = new DiskStorage(folders, fsync, minFreeBytes);
  const hold = (text) => storage.writeTemp(randomId(), 0, sourceOf(Buffer.from(text)));
  const publish = (source, key, options = {}) =>
    storage.publish(source, 0, destinationOf(key, options));
  return {
    dir,
    storage,
    hold,
    publish,
    save: async (key, text = key, options = {}) =>
      publish(await hold(text), key, { isUndoable: true, ...options }),
    /** Saved files and folders, hidden ones too. */
    entries: () =>
      fs
        .readdirSync(dir, { recursive: true, encoding: 'utf8' })
        .map((name) => name.replaceAll('\\', '/'))
        .filter((name) => !name.startsWith('.tmp'))
        .map((name) => name.replaceAll(path.sep, '/'))
        .sort(),
    /** What a listing gives. */
    keys: async (folder = '') =>
      (await Readable.from(storage.tree().walk(folder)).toArray()).map(({ key }) => key).sort(),
    tempBytes: () => filesUnder(folders.tempDir),
  };
}

const withoutLinks = (code) => () => {
  intercept(fsPromises, 'link', () => Promise.reject(systemError(code, 'link')));
  return diskAt(scratch());
};

export const hasOtherDevice =
  fs.existsSync('/dev/shm') && fs.statSync('/dev/shm').dev !== fs.statSync(os.tmpdir()).dev;

/** The kinds of volume that a disk storage meets. */
export const DISK_KINDS = {
  'one device': () => diskAt(scratch()),
  'exFAT under Linux': withoutLinks('EPERM'),
  'exFAT under Windows': withoutLinks('EISDIR'),
  ...(hasOtherDevice && { 'two devices': () => diskAt(scratch(), scratch('/dev/shm')) }),
};
