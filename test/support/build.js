import fs from 'node:fs';
import path from 'node:path';
import { writeStubs } from './loaded-once.js';

const OUTPUT = '.build/test';

const COMPILER_OPTIONS = {
  target: 'ES2022',
  module: 'ESNext',
  experimentalDecorators: true,
  emitDecoratorMetadata: true,
};

const outputOf = (source) => path.join(OUTPUT, source.replace(/\.ts$/, '.js'));
const changedAt = (file) => fs.statSync(file, { throwIfNoEntry: false })?.ctimeMs ?? 0;

/**
 * Servers that tests kill or freeze are processes of their own, and need plain JavaScript. Only
 * the files that have changed are compiled, so a single spec starts at once.
 */
export default async function build() {
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';
  writeStubs();
  const stale = ['lib', 'test']
    .flatMap((root) => fs.readdirSync(root, { recursive: true }).map((name) => `${root}/${name}`))
    .filter((file) => /(?<!\.spec|\.d)\.ts$/.test(file))
    .filter((file) => changedAt(file) >= changedAt(outputOf(file)));
  if (stale.length === 0) return;

  const { default: typescript } = await import('typescript');
  for (const fileName of stale) {
    const { outputText } = typescript.transpileModule(fs.readFileSync(fileName, 'utf8'), {
      fileName,
      compilerOptions: COMPILER_OPTIONS,
    });
    fs.mkdirSync(path.dirname(outputOf(fileName)), { recursive: true });
    fs.writeFileSync(outputOf(fileName), outputText);
  }
}
