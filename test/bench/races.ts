import { cleanUp, GiB, scratch } from '../support/files.js';
import { generated, uploadGenerated } from '../support/generated.js';
import { checksumOf } from '../support/x5.js';
import { median, printHead, printRow, startServer } from './server.js';
import {
  BLOCK,
  download,
  uploadByTus,
  uploadSmallFiles,
  writeGenerated,
  writePhotosAndText,
} from './work.js';

const PAIRS = Number(process.env.PAIRS ?? 9);

const asForm = (server) => uploadGenerated(server.url, { mode: 'form', size: GiB });
const asExts = (server, checksums?) =>
  uploadGenerated(server.url, { mode: 'EXTS', size: GiB, checksums });
const asTus = (server) => uploadByTus(server, GiB);
const smallFiles = (server) => uploadSmallFiles(server, 2000);
const getFile = (server) => download(server, '/download?key=large.bin');
const getZip = (server) => download(server, '/zip');

let checksums;
function makeChecksums() {
  const starts = Array.from({ length: Math.ceil(GiB / BLOCK) }, (_, index) => index * BLOCK);
  checksums = starts.map((start) =>
    checksumOf(Buffer.concat([...generated(start, Math.min(start + BLOCK, GiB))])),
  );
}

const RACES = [
  { id: 'form', work: '1 GiB form', peer: 'FileInterceptor', target: 0.95, ours: asForm },
  { id: 'raw', work: '1 GiB form', peer: 'a raw pipe to disk', kind: 'bare', ours: asForm },
  {
    id: 'small',
    work: '2,000 files of 10 KiB',
    peer: 'FileInterceptor',
    target: 0.9,
    ours: smallFiles,
  },
  {
    id: 'exts',
    work: '1 GiB by EXTS',
    peer: 'tus',
    kind: 'tus',
    target: 1.25,
    ours: asExts,
    theirs: asTus,
  },
  {
    id: 'fsync',
    work: '1 GiB by EXTS, fsync on',
    peer: 'tus',
    kind: 'tus',
    target: 1,
    ours: asExts,
    theirs: asTus,
    fsync: true,
  },
  {
    id: 'checksum',
    work: '1 GiB by EXTS, checksums',
    peer: 'ours without',
    kind: 'ours',
    target: 0.8,
    before: makeChecksums,
    ours: (server) => asExts(server, checksums),
    theirs: asExts,
  },
  {
    id: 'download',
    work: '1 GiB download',
    peer: 'res.sendFile',
    target: 1.5,
    fill: (dir) => writeGenerated(`${dir}/large.bin`, GiB),
    ours: getFile,
  },
  {
    id: 'zip',
    work: '240 MiB zip',
    peer: 'archiver',
    target: 4,
    fill: writePhotosAndText,
    ours: getZip,
  },
  {
    id: 'zip-r',
    work: '240 MiB zip',
    peer: 'zip -r',
    kind: 'bare',
    target: 4,
    fill: writePhotosAndText,
    ours: getZip,
  },
];

async function run({
  id,
  work,
  peer,
  kind = 'usual',
  target,
  ours,
  theirs = ours,
  fsync,
  before,
  fill,
}: any) {
  before?.();
  const dir = fill && scratch();
  await fill?.(dir);
  const sides = [
    { server: await startServer({ kind: 'ours', dir, fsync }), work: ours, runs: [] },
    { server: await startServer({ kind, dir }), work: theirs, runs: [] },
  ];
  // The first pair warms both up, and does not count.
  for (let pair = 0; pair <= PAIRS; pair++) {
    for (const side of pair % 2 ? sides : sides.toReversed()) {
      const measured = await side.server.measure(() => side.work(side.server));
      if (pair > 0) side.runs.push(measured);
      if (!fill) side.server.empty();
    }
  }
  const [our, their] = sides.map(({ runs }) => runs);
  const ratios = our.map(({ seconds }, index) => their[index].seconds / seconds);
  const both = (field, digits) =>
    [our, their].map((runs) => median(runs.map((each) => each[field])).toFixed(digits)).join(' / ');
  const size = id.startsWith('zip')
    ? `, size ${(our[0].result / their[0].result).toFixed(3)}×`
    : '';
  const spread = `${Math.min(...ratios).toFixed(2)}–${Math.max(...ratios).toFixed(2)}`;
  const verdict = target ? `${target}×${median(ratios) < target ? ', missed' : ''}` : '';
  printRow(
    work,
    peer,
    `**${median(ratios).toFixed(2)}×** (${spread})${size}`,
    verdict,
    both('seconds', 2),
    both('cpu', 2),
    both('peak', 0),
  );
}

export async function runRaces(isWanted) {
  printHead('Work', 'Peer', 'Our speed (range)', 'Target', 'Seconds', 'Server CPU, s', 'Peak MiB');
  for (const race of RACES) if (isWanted(race.id)) await run(race).finally(cleanUp);
}
