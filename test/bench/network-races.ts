import { fork } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { bytesOf, defer, KiB, MiB, scratch } from '../support/files.js';
import { startNginx } from '../support/nginx.js';
import { startBareChromium } from './bare-chromium.js';

const LINE = { bytesPerMs: 200_000_000 / 8 / 1000, roundTripMs: 50 };
const PEERS = {
  usual: 'forms to FileInterceptor',
  crowded: 'forms to FileInterceptor, 64 at a time',
  tus: 'tus-js-client and @tus/server',
};

/** Gives the origin at which the browser reaches this one, over the line. */
async function startLine(origin) {
  const url = new URL(origin);
  const settings = JSON.stringify({ ...LINE, target: Number(url.port) });
  const line = fork('.build/test/test/bench/line-main.js', [settings]);
  defer(() => (line.disconnect(), once(line, 'exit')));
  [url.port] = await once(line, 'message');
  return url.origin;
}

function writeFiles(count, size) {
  const folder = scratch();
  return Array.from({ length: count }, (_, index) => {
    fs.writeFileSync(`${folder}/${index}.bin`, bytesOf(size, index));
    return `${folder}/${index}.bin`;
  });
}

/** Each run loads the page anew, so that no side gains by what it has learned of the line. */
function side(way, { count, size, http2 }) {
  let origin, paths, page;
  return {
    kind: way === 'crowded' ? 'usual' : way,
    fsync: way === 'ours',
    servesPage: true,
    async beforeRun(server) {
      if (!page) {
        page = await startBareChromium();
        const front = http2 ? await startNginx(server.origin, undefined, { http2 }) : server.origin;
        [origin, paths] = [await startLine(front), writeFiles(count, size)];
      }
      await page.open(`${origin}/page`, paths);
      await page.evaluate('localStorage.clear()');
    },
    work: () => page.evaluate(`ways.${way}([...document.querySelector('input').files])`),
    /** A side that stored less must not win by that. */
    afterRun({ dir }) {
      const whole = fs.readdirSync(dir).filter((name) => {
        const stats = fs.statSync(`${dir}/${name}`);
        return stats.isFile() && stats.size === size;
      });
      if (whole.length !== count) throw new Error(`${way} stored ${whole.length} of ${count}.`);
    },
  };
}

function racesOf(id, title, work, targets) {
  return Object.entries(targets).map(([peer, target]) => ({
    id,
    title,
    peer: PEERS[peer],
    target,
    pairs: work.count === 1 ? 3 : 5,
    lineSeconds: work.size > MiB && (work.count * work.size) / LINE.bytesPerMs / 1000,
    ours: side('ours', work),
    theirs: side(peer, work),
  }));
}

const SMALL = { count: 200, size: 20 * KiB };

/** Chromium uploads real files over a line of 200 Mbit/s and 50 ms. Every side has its defaults. */
export const NETWORK_RACES = [
  ...racesOf('net-small', '200 files of 20 KiB', SMALL, { usual: 0.85, tus: 1.5 }),
  ...racesOf(
    'net-http2',
    '200 files of 20 KiB, HTTP/2',
    { ...SMALL, http2: true },
    { usual: 3, crowded: 0 },
  ),
  ...racesOf('net-photos', '30 files of 3 MiB', { count: 30, size: 3 * MiB }, { usual: 1, tus: 1 }),
  ...racesOf(
    'net-large',
    'One file of 300 MiB',
    { count: 1, size: 300 * MiB },
    { usual: 0, tus: 0 },
  ),
];
