import { spawn } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import { CHROMIUM_ARGS, chromiumPath } from '../support/chromium.js';
import { defer, scratch } from '../support/files.js';

const QUIET = [
  '--headless',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--no-proxy-server',
];

/**
 * Chromium, driven by its own protocol. Playwright has it report every request, which costs a small
 * upload more than the request itself.
 */
export async function startBareChromium() {
  const args = [
    ...CHROMIUM_ARGS,
    ...QUIET,
    '--ignore-certificate-errors',
    '--remote-debugging-pipe',
  ];
  if (process.getuid?.() === 0) args.push('--no-sandbox');
  const child = spawn(chromiumPath(), [...args, `--user-data-dir=${scratch()}`], {
    stdio: ['ignore', 'ignore', 'ignore', 'pipe', 'pipe'],
  });
  const [, , , commands, messages]: any = child.stdio;
  const heard = new EventEmitter();
  let unread = '';
  messages.setEncoding('utf8').on('data', (text) => {
    const whole = (unread + text).split('\0');
    unread = whole.pop();
    for (const message of whole.map((each) => JSON.parse(each)))
      heard.emit(message.id ?? message.method, message);
  });

  let lastId = 0;
  async function send(method, params = {}, sessionId?) {
    commands.write(`${JSON.stringify({ id: ++lastId, method, params, sessionId })}\0`);
    const [{ result, error = result.exceptionDetails }] = await once(heard, lastId as any);
    if (error) throw new Error(`${method}: ${JSON.stringify(error)}`);
    return result;
  }
  const exited = once(child, 'close');
  defer(() => (void send('Browser.close'), exited));

  const { targetId } = await send('Target.createTarget', { url: 'about:blank' });
  const { sessionId } = await send('Target.attachToTarget', { targetId, flatten: true });
  const tell = (method, params?) => send(method, params, sessionId);
  const evaluate = (expression) => tell('Runtime.evaluate', { expression, awaitPromise: true });
  await tell('Page.enable');

  return {
    evaluate,
    /** Loads the page anew, and chooses these files in its input. */
    async open(url, files) {
      await Promise.all([once(heard, 'Page.loadEventFired'), tell('Page.navigate', { url })]);
      const { objectId } = (await evaluate("document.querySelector('input')")).result;
      await tell('DOM.setFileInputFiles', { objectId, files });
    },
  };
}
