import { fork } from 'node:child_process';
import { once } from 'node:events';
import { ADAPTER } from './adapters.js';
import { defer } from './files.js';
import { usageOf } from './usage.js';

/** Starts the test app as a process that can be killed or frozen. `x-hold` makes the handler wait `before` or `after` it saves. */
export async function startNode(
  options,
  { main = 'support/node-main', adapter = ADAPTER, build = '.build/test' } = {},
) {
  const child = fork(`${build}/test/${main}.js`, [JSON.stringify(options)], {
    env: { ...process.env, ADAPTER: adapter },
    execArgv: [],
  });
  const exited = once(child, 'close');
  const kill = async () => {
    child.kill('SIGKILL');
    await exited;
  };
  defer(kill);
  const handled = [];
  child.on('message', ({ event, name }: any) => event === 'handler' && handled.push(name));
  const failed = exited.then(() => Promise.reject(new Error('The server exited.')));
  const [{ origin }] = await Promise.race([once(child, 'message'), failed]);
  return {
    pid: child.pid,
    origin,
    url: `${origin}/upload`,
    handled,
    kill,

    freeze: () => child.kill('SIGSTOP'),
    thaw: () => child.kill('SIGCONT'),
    releaseHandler: () => child.send('go'),
    tell: (message) => void child.send(message, () => {}),
    /** Resolves when the process next sends this event. */
    whenHeard: (wanted) =>
      new Promise<void>((heard) => {
        const listener = ({ event }: any) =>
          event === wanted && (child.off('message', listener), heard());
        child.on('message', listener);
      }),
    ...usageOf(child.pid),
  };
}
