import { fork } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { defer } from './files.js';

/** Starts the test app as a process that can be killed or frozen. A request with `x-hold` waits in its handler. */
export async function startNode(options) {
  const child = fork('.build/test/test/support/node-main.js', [JSON.stringify(options)], {
    execArgv: [],
  });
  const exited = once(child, 'exit');
  const kill = async () => {
    child.kill('SIGKILL');
    await exited;
  };
  defer(kill);
  const handled = [];
  child.on('message', ({ event, name }: any) => event === 'handler' && handled.push(name));
  const failed = exited.then(() => Promise.reject(new Error('The server exited.')));
  const [{ origin }] = await Promise.race([once(child, 'message'), failed]);
  const memory = (name) =>
    Number(
      new RegExp(`${name}:\\s*(\\d+)`).exec(
        fs.readFileSync(`/proc/${child.pid}/status`, 'utf8'),
      )[1],
    ) * 1024;
  return {
    pid: child.pid,
    origin,
    url: `${origin}/upload`,
    handled,
    kill,
    isAlive: () => child.exitCode === null && child.signalCode === null,
    freeze: () => child.kill('SIGSTOP'),
    thaw: () => child.kill('SIGCONT'),
    releaseHandler: () => child.send('go'),
    rss: () => memory('VmRSS'),
    peakRss: () => memory('VmHWM'),
  };
}
