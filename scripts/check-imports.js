// Fails if files in lib/ import one another in a circle, also by types alone.
import { readdirSync, readFileSync } from 'node:fs';
import path from 'node:path';
import typescript from 'typescript';

const importsOf = (file) =>
  typescript
    .preProcessFile(readFileSync(file, 'utf8'))
    .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName }) => path.join(path.dirname(file), fileName.replace(/\.js$/, '.ts')));

const visited = new Set();

function visit(file, trail) {
  if (trail.includes(file)) {
    console.error(`Import circle: ${[...trail.slice(trail.indexOf(file)), file].join(' > ')}`);
    process.exitCode = 1;
  } else if (!visited.has(file)) {
    visited.add(file);
    for (const imported of importsOf(file)) visit(imported, [...trail, file]);
  }
}

for (const name of readdirSync('lib', { recursive: true })) {
  if (name.endsWith('.ts')) visit(path.join('lib', name), []);
}
