import fs from 'node:fs';
import path from 'node:path';
import { writeTree } from './files.js';

/** Writes out a guide's blocks of code that start with a file's name, and gives their importer. */
export function codeOfGuide(guide) {
  const page = fs.readFileSync(`docs/guides/${guide}.md`, 'utf8').replaceAll('\r\n', '\n');
  const blocks = [...page.matchAll(/```ts\n(\/\/ (\S+\.ts)\n[^]*?)```/g)];
  const folder = path.resolve('.build/guides', guide);
  writeTree(folder, Object.fromEntries(blocks.map(([, code, name]) => [name, code])));
  return (name) => import(`../../.build/guides/${guide}/${name}.ts`);
}
