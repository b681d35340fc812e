import fs from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';
import archiver from 'archiver';
import { engineOf } from '../../lib/download/zip/zip-container.js';

it('writes with the very versions that package.json pins', () => {
  const { dependencies } = JSON.parse(fs.readFileSync('package.json', 'utf8'));
  let dependent = path.resolve('package.json');
  for (const name of ['archiver', 'zip-stream', 'compress-commons']) {
    dependent = createRequire(dependent).resolve(`${name}/package.json`);
    const { version } = JSON.parse(fs.readFileSync(dependent, 'utf8'));
    expect([name, version]).toEqual([name, dependencies[name]]);
  }
});

it.each([
  (archive) => delete archive._module,
  ...['_appendBuffer', '_writeLocalFileHeader', '_afterAppend'].map(
    (name) => (archive) => (archive._module.engine[name] = undefined),
  ),
])("names the cause if one of archiver's internals is gone (%#)", (change) => {
  const archive = archiver('zip');
  expect(typeof engineOf(archive).write).toBe('function');
  change(archive);
  expect(() => engineOf(archive)).toThrow('compress-commons that nestjs-dext-upload pins');
});
