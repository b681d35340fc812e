import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { scratch } from '../support/files.js';

export const INSTALL_TIMEOUT = 900_000;

// Without what `npm run` and Jest add, which would point the apps back at this checkout.
export const env = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^(npm_(package|lifecycle|config_local)|JEST|NODE_(OPTIONS|PATH))/.test(name),
  ),
);

export function run(cwd, command, ...args) {
  try {
    return execFileSync(command, args, { cwd, env, encoding: 'utf8', stdio: 'pipe' });
  } catch (cause) {
    throw new Error(`${command} ${args.join(' ')}\n${cause.stdout}${cause.stderr}`, { cause });
  }
}

/** Builds the package, and gives the path of its tarball. */
export function pack() {
  const output = scratch();
  run('.', 'npm', 'pack', '--pack-destination', output);
  return path.join(output, fs.readdirSync(output)[0]);
}
