import { execFileSync } from 'node:child_process';

// Servers that tests kill or freeze are processes of their own, and need plain JavaScript.
export default function build() {
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';
  execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '-p', 'test'], {
    stdio: 'inherit',
  });
}
