import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { buffer } from 'node:stream/consumers';
import { deflateSync } from 'node:zlib';
import sharp from 'sharp';
import { startApp } from '../support/app.js';
import { bytesOf, cleanUp, KiB, MiB, scratch, writeTree } from '../support/files.js';
import { readZip } from '../support/zip.js';

afterEach(cleanUp);

/** Up to 6 MiB of the files under some folders whose names match. */
function found(folders, pattern) {
  const listed = execFileSync('find', [...folders, '-type', 'f', '-size', '-3M'], {
    encoding: 'utf8',
    maxBuffer: 256 * MiB,
  });
  const files = {};
  let size = 0;
  for (const [id, file] of listed.split('\n').sort().entries()) {
    if (!pattern.test(file) || size > 6 * MiB) continue;
    size += (files[`${id}${path.extname(file)}`] = fs.readFileSync(file)).length;
  }
  return files;
}

const times = (count, make) => Array.from({ length: count }, (_, id) => make(id));
const rows = (count, seed) =>
  times(count, (id) => `${id},항목 ${(id * seed) % 977},${(id * 7919) % 100_003}\n`).join('');
const photo = (seed) =>
  sharp(bytesOf(400 * 300 * 3, seed), { raw: { width: 400, height: 300, channels: 3 } })
    .resize(2400, 1800)
    .jpeg({ quality: 92 })
    .toBuffer();
const joined = (parts) => Buffer.concat(parts.flat().map((part) => Buffer.from(part)));

const KINDS = {
  'office and media fixtures': () => found(['test/fixtures/real'], /./),
  'source code': () => found(['node_modules/rxjs/src', 'lib'], /\.ts$/),
  "the system's images and documents": () => found(['/usr/share'], /\.(png|jpg|gif|pdf|ttf)$/),
  "the system's archives": () => found(['/usr/share'], /\.(jar|gz)$/),
  'a program': () => ({ node: fs.readFileSync(process.execPath).subarray(0, 24 * MiB) }),
  photos: async () => ({ 'a.jpg': await photo(1), 'b.jpg': await photo(2) }),
  'formats that are only partly compressed': async () => ({
    'padded.mov': joined(times(300, (id) => [bytesOf(20 * KiB, id), Buffer.alloc(12 * KiB)])),
    'report.pdf': joined(times(60, (id) => [rows(900, id), deflateSync(rows(9000, id))])),
    'late.tar': joined([await photo(3), bytesOf(9 * MiB), rows(200_000, 3)]),
  }),
};

it('stays within 5% of zip -1, for each kind of file', async () => {
  const app = await startApp();
  const ratios = {};
  for (const [kind, make] of Object.entries(KINDS)) {
    const root = scratch();
    writeTree(root, await make());
    const zips = [
      await buffer(app.zips.zip([{ key: '.', root }])),
      execFileSync('zip', ['-1qrX', '-', '.'], { cwd: root, maxBuffer: 256 * MiB }),
    ];
    // Without the headers, in which zip is the more wasteful.
    const [ours, theirs] = zips.map((zip) =>
      readZip(zip).reduce((sum, { packedSize }) => sum + packedSize, 0),
    );
    ratios[kind] = Number((ours / theirs).toFixed(3));
  }
  console.log('Our size against zip -1:', ratios);
  expect(Object.entries<number>(ratios).filter(([, ratio]) => !(ratio <= 1.05))).toEqual([]);
}, 300_000);
