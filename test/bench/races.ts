import { startDatabase } from '../support/databases.js';
import { MiB } from '../support/files.js';
import { generated, uploadGenerated } from '../support/generated.js';
import { startRedis } from '../support/servers.js';
import { checksumOf } from '../support/x5.js';
import {
  BLOCK,
  download,
  postBlocks,
  stageTickets,
  uploadByTus,
  uploadSmallFiles,
  uploadSmallFilesAs,
  uploadSmallFilesByExts,
  writeGenerated,
  writePhotosAndText,
} from './work.js';

const SIZE = Number(process.env.MIB ?? 512) * MiB;
const LARGE = `${SIZE / MiB} MiB`;
const FLUSHING_PIPE = 'the flushing pipe';

const asForm = (server) => uploadGenerated(server.url, { mode: 'form', size: SIZE });
const asExts = (server, checksums?) =>
  uploadGenerated(server.url, { mode: 'EXTS', size: SIZE, checksums });
const asTus = (path, block) => (server) => uploadByTus(server.origin + path, SIZE, block);
const smallFiles = (server) => uploadSmallFiles(server, 2000);
const smallFilesMoved = (server) => smallFiles({ url: `${server.url}/move` });
const smallFilesInTransactions = (server) => smallFiles({ url: `${server.url}/transaction` });
const getFile = (server) => download(server, '/download?key=large.bin');
const getZip = (server) => download(server, '/zip');

let checksums;
function makeChecksums() {
  const starts = Array.from({ length: Math.ceil(SIZE / BLOCK) }, (_, index) => index * BLOCK);
  checksums = starts.map((start) =>
    checksumOf(Buffer.concat([...generated(start, Math.min(start + BLOCK, SIZE))])),
  );
}

/** The same work, with the same settings, on our server and on one of the peer's kind. */
const against = (kind, work, options = {}) => ({
  ours: { kind: 'ours', work, ...options },
  theirs: { kind, work, ...options },
});

const againstTus = (ours, block = BLOCK) => ({
  peer: '@tus/server',
  ours: { kind: 'ours', ...ours },
  theirs: { kind: 'tus', work: asTus('/tus', block) },
});

const formOn = (adapter, name) => ({
  id: `form-${adapter}`,
  title: `${LARGE} form on ${name}, fsync off`,
  peer: 'FileInterceptor',
  target: 1.1,
  ...against('usual', asForm, { adapter }),
});

const tusIn = (id, name, block) => ({
  id,
  title: `${LARGE} by tus in ${name}, fsync off`,
  target: 1.5,
  ...againstTus({ work: asTus('/upload', block), rules: { tus: true } }, block),
});

// One pair's ratio can be off by a fifth, so these rows have more.
const small = (settings) => ({ title: `2,000 files of 10 KiB, ${settings}`, pairs: 15 });

function withQuota(id, whose, { owners = 1, tickets = 0, fsync = false }) {
  const side = { kind: 'ours', fsync, work: (server) => uploadSmallFilesAs(server, 2000, owners) };
  return {
    id,
    ...small(`${fsync ? 'defaults' : 'fsync off'}, with a quota, ${whose}`),
    peer: 'ours without',
    target: 0.75,
    prepare: (server) => stageTickets(server, tickets),
    ours: { ...side, hasQuota: true },
    theirs: side,
  };
}

/** Redis flushes each write too, as the manual advises. */
function againstRedis(id, name) {
  const sql = async () => ({ sql: (await startDatabase(id)).newSettings() });
  const redis = async () => ({ redis: { port: (await startRedis()).port } });
  const works = {
    [LARGE]: asExts,
    '500 files of 10 KiB': (server) => uploadSmallFilesByExts(server, 500),
  };
  return Object.entries(works).map(([title, work]) => ({
    id,
    title: `${title} by EXTS, defaults, state in ${name}`,
    peer: 'ours with Redis',
    target: 0.9,
    ours: { kind: 'ours', fsync: true, work, startState: sql },
    theirs: { kind: 'ours', fsync: true, work, startState: redis },
  }));
}

const zip = { title: '240 MiB zip', fill: writePhotosAndText, comparesSize: true };

/**
 * Each side is a server's options and its work. `fill` makes files that both sides serve,
 * and `prepare` runs once on each server.
 */
export const RACES = [
  {
    id: 'blocks-flush',
    title: `${LARGE} by EXTS, defaults`,
    peer: FLUSHING_PIPE,
    target: 0.85,
    ours: { kind: 'ours', fsync: true, work: asExts },
    theirs: { kind: 'bare', fsync: true, work: (server) => postBlocks(server, SIZE) },
  },
  {
    id: 'form-flush',
    title: `${LARGE} form, defaults`,
    peer: FLUSHING_PIPE,
    target: 1.1,
    ...against('bare', asForm, { fsync: true }),
  },
  {
    id: 'small-flush',
    ...small('defaults'),
    peer: FLUSHING_PIPE,
    target: 0.7,
    ...against('bare', smallFiles, { fsync: true }),
  },
  {
    id: 'small-flush-move',
    ...small('defaults'),
    peer: `${FLUSHING_PIPE}, then a move`,
    ours: { kind: 'ours', fsync: true, work: smallFiles },
    theirs: { kind: 'bare', fsync: true, work: smallFilesMoved },
  },
  {
    id: 'fsync',
    title: `${LARGE} by EXTS, defaults`,
    ...againstTus({ work: asExts, fsync: true }),
  },
  {
    id: 'small-defaults',
    ...small('defaults'),
    peer: 'FileInterceptor',
    target: 0.7,
    ours: { kind: 'ours', fsync: true, work: smallFiles },
    theirs: { kind: 'usual', work: smallFiles },
  },
  {
    id: 'small-transaction',
    ...small('defaults, saved with `dir` in a transaction'),
    peer: 'FileInterceptor, then a move',
    ours: { kind: 'ours', fsync: true, work: smallFilesInTransactions },
    theirs: { kind: 'usual', work: smallFilesMoved },
  },
  {
    id: 'form-defaults',
    title: `${LARGE} form, defaults`,
    peer: 'FileInterceptor',
    ours: { kind: 'ours', fsync: true, work: asForm },
    theirs: { kind: 'usual', work: asForm },
  },
  {
    id: 'small',
    ...small('fsync off'),
    peer: 'FileInterceptor',
    target: 1,
    ...against('usual', smallFiles),
  },
  {
    id: 'small-move',
    ...small('fsync off'),
    peer: 'FileInterceptor, then a move',
    ours: { kind: 'ours', work: smallFiles },
    theirs: { kind: 'usual', work: smallFilesMoved },
  },
  withQuota('quota', 'one owner', {}),
  withQuota('quota-owners', '32 owners', { owners: 32 }),
  withQuota('quota-tickets', 'one owner who has 10,000 tickets', { tickets: 10_000 }),
  withQuota('quota-owners-flush', '32 owners', { owners: 32, fsync: true }),
  ...againstRedis('postgres', 'PostgreSQL'),
  ...againstRedis('mariadb', 'MariaDB'),
  formOn('express', 'Express'),
  formOn('node', 'NodeAdapter'),
  formOn('fastify', 'Fastify'),
  {
    id: 'raw',
    title: `${LARGE} form, fsync off`,
    peer: 'a raw pipe to disk',
    ...against('bare', asForm),
  },
  {
    id: 'exts',
    title: `${LARGE} by EXTS, fsync off`,
    target: 1.25,
    pairs: 11,
    ...againstTus({ work: asExts }),
  },
  tusIn('tus-blocks', 'blocks', BLOCK),
  tusIn('tus-whole', 'one PATCH', SIZE),
  {
    id: 'checksum',
    title: `${LARGE} by EXTS with checksums, fsync off`,
    peer: 'ours without',
    target: 0.8,
    pairs: 11,
    before: makeChecksums,
    ours: { kind: 'ours', work: (server) => asExts(server, checksums) },
    theirs: { kind: 'ours', work: asExts },
  },
  {
    id: 'download',
    title: `${LARGE} download`,
    peer: 'res.sendFile',
    target: 1.5,
    fill: (dir) => writeGenerated(`${dir}/large.bin`, SIZE),
    ...against('usual', getFile),
  },
  { id: 'zip', ...zip, peer: 'archiver', target: 4, ...against('usual', getZip) },
  { id: 'zip-r', ...zip, peer: 'zip -r', target: 6, ...against('bare', getZip) },
];

const trickOn = (id, without) => ({
  ...RACES.find((race) => race.id === id),
  id: 'tricks',
  without,
});

/** A trick on Node or V8 stays only while it gains a tenth on some row. */
export const TRICK_RACES = [
  trickOn('small', 'makeCheapToExtend'),
  trickOn('small', 'bursts of file calls'),
  trickOn('form-express', 'emptying chunks'),
  trickOn('download', 'reusing buffers'),
];
