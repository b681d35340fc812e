import { fork } from 'node:child_process';
import { once } from 'node:events';
import { ADAPTER } from './adapters.js';
import { defer } from './files.js';
import { usageOf } from './usage.js';

/** Starts the test app as a process that can be killed or frozen. `x-hold` makes the handler wait `before` or `after` it saves. */
export async function startNode(options) {
  const child = fork('.build/test/test/support/node-main.js', [JSON.stringify(options)], {
    env: { ...process.env, ADAPTER },
    execArgv: [],
  });
  const exited = once(child, 'close');
  const kill = async () => {
    child.kill('SIGKILL');
    await exited;
  };
  defer(kill);
  const handled = [];
  const inHandler = new Set();
  child.on('message', ({ event, name }: any) => {
    if (event === 'handler') handled.push(name);
    if (event === 'handler') inHandler.add(name);
    if (event === 'replied') inHandler.delete(name);
  });
  const failed = exited.then(() => Promise.reject(new Error('The server exited.')));
  const [{ origin }] = await Promise.race([once(child, 'message'), failed]);
  return {
    pid: child.pid,
    origin,
    url: `${origin}/upload`,
    handled,
    inHandler,
    kill,

    freeze: () => child.kill('SIGSTOP'),
    thaw: () => child.kill('SIGCONT'),
    releaseHandler: () => child.send('go'),
    ...usageOf(child.pid),
  };
}
