import { execFileSync, fork } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { defer, MiB, scratch } from '../support/files.js';
import { usageOf } from '../support/usage.js';

/**
 * `kind` is `ours`, `usual` (FileInterceptor, sendFile, archiver), `tus` or `bare` (a raw pipe,
 * zip -r). `fsync` is off unless given; `adapter`, our `rules` and `hasQuota` can be given too.
 */
export async function startServer({
  dir = scratch(),
  main = 'server-main',
  build = '.build/test',
  ...options
}: any) {
  const execArgv =
    process.env.PROFILE && options.kind === 'ours'
      ? ['--cpu-prof', `--cpu-prof-dir=${process.env.PROFILE}`]
      : [];
  const child = fork(`${build}/test/bench/${main}.js`, [JSON.stringify({ dir, ...options })], {
    execArgv,
  });
  defer(() => (child.disconnect(), once(child, 'exit')));
  const [origin] = await once(child, 'message');
  const usage = usageOf(child.pid);
  const idleRss = usage.rss();
  return {
    origin,
    pid: child.pid,
    dir,
    url: `${origin}/upload`,
    empty() {
      for (const name of fs.readdirSync(dir))
        if (name !== '.tmp') fs.rmSync(`${dir}/${name}`, { recursive: true });
    },
    watchLoop: () => child.send('watch loop'),
    loopDelay: async () => (child.send('report'), (await once(child, 'message'))[0]),

    async measure(work) {
      // So that nobody pays for writing out what an earlier run left in the page cache.
      execFileSync('sync');
      usage.resetPeak();
      const [cpu, start] = [usage.cpuSeconds(), performance.now()];
      const result = await work();
      const seconds = (performance.now() - start) / 1000;
      const peak = usage.peakRss();
      return {
        result,
        seconds,
        cpu: usage.cpuSeconds() - cpu,
        peak: peak / MiB,
        rise: (peak - idleRss) / MiB,
      };
    },
  };
}

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

export const printRow = (...cells) => console.log(`| ${cells.join(' | ')} |`);

export function printHead(...cells) {
  console.log();
  printRow(...cells);
  printRow(...cells.map(() => '---'));
}
