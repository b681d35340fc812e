import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { pipeline } from 'node:stream/promises';
import {
  bytesOf,
  cleanUp,
  filesUnder,
  GiB,
  MiB,
  scratch,
  sha,
  writeTree,
} from '../support/files.js';
import { askForZip, startDownload } from '../support/http.js';
import { startNode } from '../support/node.js';

afterEach(cleanUp);

const run = (command, cwd) =>
  execFileSync('bash', ['-o', 'pipefail', '-c', command], {
    cwd,
    encoding: 'utf8',
    maxBuffer: 64 * MiB,
    env: { ...process.env, LC_ALL: 'C.UTF-8' },
  });

async function downloadZipOf(uploadDir) {
  const node = await startNode({ uploadDir });
  const link = (await askForZip(`${node.origin}/dext/compress`, ['.'])).text;
  const zip = `${scratch()}/a.zip`;
  await pipeline(await startDownload(link), fs.createWriteStream(zip));
  return zip;
}

/** Each tool checks every CRC, and gives the names that it found. */
function expectEveryToolReads(zip, names) {
  const commands = [
    `unzip -tqq ${zip} && unzip -Z1 ${zip}`,
    `7z t -bso0 ${zip} && 7z l -ba -slt ${zip} | sed -n 's/^Path = //p'`,
    `python3 -c 'import zipfile; z = zipfile.ZipFile("${zip}"); assert z.testzip() is None; print(*z.namelist(), sep="\\n")'`,
    `jar t < ${zip}`,
  ];
  for (const command of commands)
    expect(run(command, '.').trim().split('\n').sort()).toEqual(names.sort());
}

it.each([
  ['unzip', 'unzip -q $zip'],
  ['7z', '7z x $zip'],
  ["Python's zipfile", 'python3 -m zipfile -e $zip .'],
  ["Java's streaming reader", 'jar x < $zip'],
])('makes a zip that %s unpacks to the same tree', async (tool, command) => {
  const files = {
    '사진/여름 😀.jpg': bytesOf(3 * MiB),
    'video.mp4': bytesOf(9 * MiB),
    '사진/small.png': bytesOf(10),
    '글.txt': '가나다\n'.repeat(99_999),
    'mixed.tar': Buffer.concat([bytesOf(MiB), Buffer.alloc(2 * MiB, 'text '), bytesOf(MiB)]),
    'empty.jpg': '',
    'a/b/empty.txt': '',
  };
  const [source, target] = [scratch(), scratch()];
  writeTree(source, files);
  fs.mkdirSync(`${source}/빈 폴더`);
  const date = new Date(2020, 4, 17, 13, 45, 30);
  fs.utimesSync(`${source}/글.txt`, date, date);
  fs.utimesSync(`${source}/empty.jpg`, 0, 0);

  run(`zip=${await downloadZipOf(source)}; ${command}`, target);
  expect(
    filesUnder(target).map((name) => [name, sha(fs.readFileSync(`${target}/${name}`))]),
  ).toEqual(
    Object.keys(files)
      .sort()
      .map((name) => [name, sha(files[name])]),
  );
  expect(fs.readdirSync(`${target}/빈 폴더`)).toEqual([]);
  // Python's zipfile sets no dates.
  if (!tool.startsWith('Python'))
    expect(fs.statSync(`${target}/글.txt`).mtimeMs).toBe(date.getTime());
});

it('goes past 4 GiB, in one entry and in the offset of the next', async () => {
  const source = scratch();
  writeTree(source, { 'a.mp4': 'start', 'b.txt': 'after' });
  // It repeats only far beyond deflate's reach, so the zip is as large.
  const noise = bytesOf(64 * MiB);
  for (let size = 0; size < 4 * GiB; size += noise.length)
    fs.appendFileSync(`${source}/a.mp4`, noise);
  const zip = await downloadZipOf(source);
  expect(fs.statSync(zip).size).toBeGreaterThan(4 * GiB);
  expectEveryToolReads(zip, ['a.mp4', 'b.txt']);
}, 900_000);

it('goes past 65,535 entries', async () => {
  const source = scratch();
  const names = Array.from({ length: 70_000 }, (_, id) => `${id % 70}/${id}.txt`);
  writeTree(
    source,
    Object.fromEntries(names.map((name) => [name, name.repeat(name.length % 2 ? 1 : 30)])),
  );
  expectEveryToolReads(await downloadZipOf(source), names);
}, 900_000);
