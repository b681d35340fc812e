import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { defer, MiB, scratch, storeAt } from '../support/files.js';

// Node has no ioctl. The check and the call use one descriptor, so no other file system can be hit.
const SHUT_DOWN = `
import fcntl, os, struct, sys
EXT4_IOC_SHUTDOWN, WITHOUT_FLUSHING_THE_JOURNAL = 0x8004587D, 2
mount, device = sys.argv[1:]
folder = os.open(mount, os.O_RDONLY | os.O_DIRECTORY)
if not device.startswith('/dev/loop') or os.fstat(folder).st_dev != os.stat(device).st_rdev:
    sys.exit(mount + ' is not on ' + device)
fcntl.ioctl(folder, EXT4_IOC_SHUTDOWN, struct.pack('I', WITHOUT_FLUSHING_THE_JOURNAL))
`;

// Neither a timer nor ext4's own care for careless programs may stand in for a missing flush.
const MOUNT_OPTIONS = 'commit=600,noauto_da_alloc';

const run = (command, ...args) =>
  execFileSync(command, args, { encoding: 'utf8', stdio: 'pipe' }).trim();

/** A store on an ext4 image whose power can be cut. It needs root, e2fsprogs and Python. */
export function powerDisk(mebibytes = 256) {
  const folder = scratch();
  const [image, mount] = [`${folder}/image`, `${folder}/mount`];
  fs.mkdirSync(mount);
  fs.writeFileSync(image, '');
  fs.truncateSync(image, mebibytes * MiB);
  run('mkfs.ext4', '-q', '-b', '4096', '-i', '4096', image);

  let device;
  try {
    device = run('losetup', '--find', '--show', image);
  } catch (cause) {
    throw new Error('These tests need a loop device. Run them as root.', { cause });
  }
  defer(() => run('losetup', '--detach', device));

  let isMounted = false;
  function switchOn() {
    run('mount', '-t', 'ext4', '-o', MOUNT_OPTIONS, device, mount);
    isMounted = true;
  }
  switchOn();
  defer(() => isMounted && run('umount', '--lazy', mount));

  return {
    ...storeAt(`${mount}/store`),
    /** Drops all that was not flushed. Every later call on the disk fails, until `restore`. */
    cut: () => void run('python3', '-c', SHUT_DOWN, mount, device),
    /** Mounts the disk again, which replays its journal. Kill the processes that used it first. */
    restore() {
      run('umount', mount);
      isMounted = false;
      switchOn();
    },
  };
}
