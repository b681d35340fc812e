import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';

/** Whether `attempt`, given the path of a new file in an empty folder, neither throws nor gives `false`. */
function works(attempt) {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'dext-probe-'));
  try {
    fs.writeFileSync(path.join(folder, 'file'), '');
    return attempt(path.join(folder, 'file')) !== false;
  } catch {
    return false;
  } finally {
    fs.rmSync(folder, { recursive: true, force: true });
  }
}

const PROBES = {
  /** `mkfifo` makes a named pipe. */
  fifos: () =>
    works((file) => {
      execFileSync('mkfifo', [`${file}.pipe`], { stdio: 'ignore' });
      return fs.statSync(`${file}.pipe`).isFIFO();
    }),
  symlinks: () => works((file) => fs.symlinkSync(file, `${file}.link`)),
  /** SIGSTOP, SIGCONT and a SIGTERM that can be caught. SIGKILL works everywhere. */
  signals: () => process.platform !== 'win32',
  /** A file keeps the POSIX mode that it is given. */
  modes: () =>
    works((file) => {
      fs.chmodSync(file, 0o640);
      return (fs.statSync(file).mode & 0o777) === 0o640;
    }),
  proc: () => fs.existsSync('/proc/self/fd'),
  /** `a` and `A` are two files. */
  caseSensitivity: () => works((file) => !fs.existsSync(path.join(path.dirname(file), 'FILE'))),
  /** A file's name can have `"*:<>?|\`, and end in a dot or a space. */
  posixNames: () => process.platform !== 'win32',
};

type Capability = keyof typeof PROBES;

const found = new Map<Capability, boolean>();

/** Whether this system has all of these. `WITHOUT=symlinks,fifos npm test` imitates one that has not. */
export function has(...capabilities: Capability[]) {
  return capabilities.every((name) => {
    if (process.env.WITHOUT?.split(',').includes(name)) return false;
    if (!found.has(name)) found.set(name, PROBES[name]());
    return found.get(name);
  });
}

/** `test`, or `test.skip` on a system that lacks one of these: `testWith('symlinks')('name', …)`. */
export const testWith = (...capabilities: Capability[]) =>
  has(...capabilities) ? test : test.skip;
