import fs from 'node:fs';
import { writeTree } from './files.js';

/**
 * Writes the upload folder that a release left into `dir`. It is kept as a map of paths to base64,
 * because some of its names are too long for Git on Windows, or end in a dot.
 */
export function unpackStore(fixture, dir) {
  const packed = JSON.parse(fs.readFileSync(`${fixture}/store.json`, 'utf8'));
  const files = Object.entries<string>(packed).map(([name, bytes]) => [
    name,
    Buffer.from(bytes, 'base64'),
  ]);
  writeTree(dir, Object.fromEntries(files));
}
