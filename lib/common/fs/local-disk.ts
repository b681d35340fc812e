import fs from 'node:fs';

/** Linux's numbers for ext4, XFS, Btrfs, ZFS, F2FS, overlayfs and tmpfs. */
const LOCAL_DISKS = [0xef53, 0x58465342, 0x9123683e, 0x2fc12fc1, 0xf2f52010, 0x794c7630, 0x1021994];

const answers = new Map<string, boolean>();

/**
 * Whether a `tempDir` is known to lie on a disk of this Linux machine. There no answer comes from a
 * stale cache, and an open file hinders nobody.
 */
export function isOnLocalDisk(tempDir: string): boolean {
  if (process.platform !== 'linux') return false;
  try {
    if (!answers.has(tempDir))
      answers.set(tempDir, LOCAL_DISKS.includes(fs.statfsSync(tempDir).type));
  } catch {
    // The folder is not there yet, so the next call asks again.
  }
  return answers.get(tempDir) ?? false;
}
