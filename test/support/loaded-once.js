import fs from 'node:fs';
import { createRequire } from 'node:module';

/**
 * Jest loads every package anew for each spec, and these make up half of the files of a Nest app.
 * No test changes them, so a worker loads them once, outside Jest's sandbox.
 */
export const LOADED_ONCE = ['archiver', 'class-validator', 'rxjs', 'rxjs/operators'];

export const requireOutside = createRequire(import.meta.url);

export const stubOf = (name) => `.build/loaded-once/${name.replace('/', '-')}.cjs`;

/** A stub names each export, since Jest finds those of CommonJS by reading the source. */
export function writeStubs() {
  fs.mkdirSync('.build/loaded-once', { recursive: true });
  for (const name of LOADED_ONCE) {
    const names = Object.keys(requireOutside(name)).map((key) => `exports.${key} = `);
    const source = `module.exports = requireOutside('${name}');\nif (0) ${names.join('')}0;\n`;
    fs.writeFileSync(stubOf(name), source);
  }
}
