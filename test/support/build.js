import { execFileSync } from 'node:child_process';

// Servers that tests kill or freeze are processes of their own, and need plain JavaScript.
export default function build() {
  execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '-p', 'test'], {
    stdio: 'inherit',
  });
}
