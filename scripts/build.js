// Builds dist/esm for Nest 12 and dist/cjs for CommonJS apps, whose Jest cannot load ESM.
import { execFileSync } from 'node:child_process';
import { cpSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';

const compiler = createRequire(import.meta.url).resolve('typescript/bin/tsc');
const compile = (flags = []) =>
  execFileSync(process.execPath, [compiler, '-p', 'tsconfig.build.json', ...flags], {
    stdio: 'inherit',
  });

rmSync('dist', { recursive: true, force: true });
compile();
cpSync('dist/esm', 'dist/cjs', { recursive: true });
compile(
  '--module commonjs --moduleResolution node10 --declaration false --noCheck --outDir dist/cjs'.split(
    ' ',
  ),
);
writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
