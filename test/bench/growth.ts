import fs from 'node:fs';
import { bytesOf, cleanUp, GiB, KiB, MiB } from '../support/files.js';
import { uploadGenerated } from '../support/generated.js';
import { file } from '../support/http.js';
import { Exts } from '../support/x5.js';
import { median, printHead, printRow, startServer } from './server.js';
import { download, postForm, uploadSmallFiles, withClients, writeGenerated } from './work.js';

const RAW_PIPE = 'A raw pipe to disk, for comparison';
const CROWD_FILE = Number(process.env.CROWD_MIB ?? 20) * MiB;
const TINY = bytesOf(2 * KiB);

/** A fresh server for each measure, so that the rise in memory is from idle. */
async function onFreshServer(task, options = {}) {
  try {
    return await task(await startServer({ kind: 'ours', ...options }));
  } finally {
    await cleanUp();
  }
}

const uploading = (mode) => (server, size) =>
  server.measure(() => uploadGenerated(server.url, { mode, size }));
const downloading = (path) => async (server, size) => {
  await writeGenerated(`${server.dir}/large.mp4`, size);
  return server.measure(() => download(server, path));
};

export async function runSizes() {
  printHead('Work', 'Memory rise at 1 GiB / 10 GiB, MiB', 'Seconds at 1 GiB / 10 GiB');
  const works = {
    [RAW_PIPE]: uploading('form'),
    Form: uploading('form'),
    EXTS: uploading('EXTS'),
    Download: downloading('/download?key=large.mp4'),
    Zip: downloading('/zip'),
  };
  for (const [name, work] of Object.entries(works)) {
    const runs = [];
    for (const size of [GiB, 10 * GiB])
      runs.push(
        await onFreshServer((server) => work(server, size), {
          kind: name === RAW_PIPE ? 'bare' : 'ours',
        }),
      );
    printRow(
      name,
      runs.map(({ rise }) => rise.toFixed(0)).join(' / '),
      runs.map(({ seconds }) => seconds.toFixed(1)).join(' / '),
    );
  }
}

const COUNTED = {
  'Files in one request': (server, count) =>
    postForm(
      server,
      Array.from({ length: count }, (_, id) => file('file', `${id}`, TINY)),
    ),
  async 'Uploads in progress'(server, count) {
    const uploads = Array.from({ length: count }, (_, id) => new Exts(server.url, `${id}`, TINY));
    for (const step of [
      (exts) => exts.prepare(),
      (exts) => exts.block(KiB),
      (exts) => exts.block(KiB),
    ]) {
      await withClients(32, count, (id, agent) => step(Object.assign(uploads[id], { agent })));
    }
  },
  'Files that share one name': (server, count) => uploadSmallFiles(server, count, () => 'same.bin'),
};

export async function runCounts() {
  printHead('Work', 'Seconds for 1,000 / 10,000', 'Cost of ten times as many');
  for (const [name, work] of Object.entries(COUNTED)) {
    const times = [[], []];
    await onFreshServer(async (server) => {
      for (let round = 0; round < 3; round++) {
        for (const [index, count] of [1000, 10_000].entries()) {
          times[index].push((await server.measure(() => work(server, count))).seconds);
          if (fs.readdirSync(server.dir).length !== count + 1)
            throw new Error(`${name}: files are missing.`);
          server.empty();
        }
      }
    });
    const [few, many] = times.map(median);
    printRow(name, `${few.toFixed(2)} / ${many.toFixed(2)}`, `${(many / few).toFixed(1)}×`);
  }
}

export async function runCrowd() {
  printHead(
    `200 clients at once, ${CROWD_FILE / MiB} MiB each, defaults`,
    'Seconds',
    'Memory rise, MiB',
    'Event-loop delay p99 / max, ms',
  );
  const uploadAs = (mode) => (server, id) =>
    uploadGenerated(server.url, { mode, size: CROWD_FILE, name: `${id}` });
  const works = {
    Form: uploadAs('form'),
    EXTS: uploadAs('EXTS'),
    Download: (server) => download(server, '/download?key=shared'),
  };
  for (const [name, work] of Object.entries(works)) {
    await onFreshServer(
      async (server) => {
        await writeGenerated(`${server.dir}/shared`, CROWD_FILE);
        const { seconds, rise } = await server.measure(
          () => (server.watchLoop(), withClients(200, 200, (id) => work(server, id))),
        );
        const { p99, max } = await server.loopDelay();
        printRow(
          name,
          seconds.toFixed(1),
          rise.toFixed(0),
          `${p99.toFixed(0)} / ${max.toFixed(0)}`,
        );
      },
      { fsync: true },
    );
  }
}
