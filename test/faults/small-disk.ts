import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { defer, scratch, storeAt } from '../support/files.js';

/** A store on a small tmpfs that can be filled to the last byte. Mounting needs root. */
export function smallDisk(mebibytes) {
  const mount = scratch();
  try {
    execFileSync('mount', ['-t', 'tmpfs', '-o', `size=${mebibytes}m`, 'tmpfs', mount]);
  } catch (cause) {
    throw new Error('These tests mount a tmpfs. Run them as root, or under `unshare -rm`.', {
      cause,
    });
  }
  defer(() => execFileSync('umount', [mount]));
  return {
    ...storeAt(`${mount}/store`),
    fill() {
      try {
        fs.appendFileSync(`${mount}/filler`, Buffer.alloc((mebibytes + 1) * 1024 * 1024));
      } catch (error) {
        if (error.code !== 'ENOSPC') throw error;
      }
    },
    makeRoom: () => fs.rmSync(`${mount}/filler`, { force: true }),
  };
}
