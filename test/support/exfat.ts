import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { defer, MiB, scratch } from './files.js';

const run = (command, ...args) => String(execFileSync(command, args, { stdio: 'pipe' })).trim();

/** Mounts a new exFAT volume until `cleanUp`. It ignores case and has no hard links. Needs root. */
export function mountExfat() {
  const folder = scratch();
  const [image, mount] = [`${folder}/image`, `${folder}/mount`];
  fs.writeFileSync(image, '');
  fs.truncateSync(image, 512 * MiB);
  fs.mkdirSync(mount);
  run('mkfs.exfat', image);
  const device = run('losetup', '--find', '--show', image);
  defer(() => run('losetup', '--detach', device));
  run('mount.exfat-fuse', device, mount);
  defer(() => run('umount', mount));
  return mount;
}
