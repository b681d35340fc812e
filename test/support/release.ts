import { execFileSync } from 'node:child_process';
import fs from 'node:fs';

const LAST_RELEASE = '602823c';

/**
 * Compiles 0.3.0 from this repository's history, once, and gives the build's folder. It has `lib/`,
 * and is a `build` for `startNode`.
 */
export function buildLastRelease() {
  const folder = `.build/release-${LAST_RELEASE}`;
  if (!fs.existsSync(folder)) {
    const draft = fs.mkdtempSync(`${folder}-`);
    const paths = ['lib', 'test/support', 'test/bench', 'test/tsconfig.json', 'tsconfig.json'];
    execFileSync('git', ['archive', '-o', `${draft}/source.tar`, LAST_RELEASE, ...paths]);
    execFileSync('tar', ['-xf', 'source.tar'], { cwd: draft });
    execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '-p', `${draft}/test`]);
    try {
      fs.renameSync(draft, folder);
    } catch (error) {
      // Another test's process has built it meanwhile.
      if (!fs.existsSync(folder)) throw error;
      fs.rmSync(draft, { recursive: true });
    }
  }
  return `${folder}/.build/test`;
}
