import { once } from 'node:events';
import http from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { upload } from '../../lib/client/index.js';
import { saveAll, startApp } from '../support/app.js';
import { bytesOf, cleanUp, defer, eventually, KiB, sha } from '../support/files.js';

afterEach(cleanUp);

const BYTES = bytesOf(100 * KiB);
const FILE = new File([BYTES], '한글 "a".bin', { lastModified: 1 });
const SAVED = '한글 _a_.bin';
const QUICK = { blockSize: 10 * KiB, retryDelayMs: 5 };

/** An app whose nth request meets `faults[n]` first. */
async function startFaulty(faults = {}, options = {}) {
  const requests = [];
  const interfere = (req, res, next) =>
    (faults[requests.push(req.headers) - 1] ?? next)(
      faults[requests.length - 1] && { req, res, next },
    );
  return { ...(await startApp(options, { configure: (nest) => nest.use(interfere) })), requests };
}
const cut = ({ req }) => req.socket.destroy();
const busy = ({ req, res }) => req.resume().on('end', () => res.status(503).send('busy'));
const loseReply = ({ req, res, next }) => ((res.end = () => req.socket.destroy()), next());

it.each([
  ['ORAF', 1],
  ['OROF', 2],
  ['EXTS', 13],
])('sends folders, metadata and progress by %s, in %i requests', async (mode: any, count) => {
  const app = await startFaulty();
  const last = [];
  const inputs = [
    { file: FILE, folder: 'a/b', metadata: { k: '값\n' } },
    { file: new Blob([]), name: 'empty' },
  ];
  const onProgress = ({ index, bytes, total }) => (last[index] = [bytes, total]);
  const replies = await upload(inputs, {
    url: app.url,
    mode,
    checksum: true,
    headers: { user: 'kim' },
    onProgress,
    ...QUICK,
  }).done;
  expect(replies.join('\n')).toBe(`a/b/${SAVED}\nempty`);
  expect([sha(app.read(`a/b/${SAVED}`)), app.calls[0].files[0].metadata]).toEqual([
    sha(BYTES),
    { k: '값\n' },
  ]);
  expect(last).toEqual([
    [BYTES.length, BYTES.length],
    [0, 0],
  ]);
  expect(app.requests).toMatchObject(
    Array(count).fill({ user: 'kim', 'x-requested-with': 'XMLHttpRequest' }),
  );
});

it('tries again after cuts, 503s and lost replies, and saves one file', async () => {
  const app = await startFaulty({ 0: busy, 3: cut, 6: loseReply, 9: busy, 15: loseReply });
  expect(await upload(FILE, { url: app.url, ...QUICK, retries: 1 }).done).toEqual([SAVED]);
  expect([app.saved(), sha(app.read(SAVED)), app.calls.length]).toEqual([[SAVED], sha(BYTES), 1]);
});

it('backs off, and then gives up with the reason', async () => {
  const app = await startFaulty(Array(9).fill(busy));
  const start = performance.now();
  await expect(
    upload(FILE, { url: app.url, retries: 3, retryDelayMs: 40 }).done,
  ).rejects.toMatchObject({ status: 503, message: 'busy' });
  expect([app.requests.length, performance.now() - start >= 275]).toEqual([4, true]);
});

it('does not send a whole form again once the handler may have run', async () => {
  const app = await startFaulty([loseReply]);
  await expect(upload(FILE, { url: app.url, mode: 'OROF', ...QUICK }).done).rejects.toThrow(
    'connection failed',
  );
  expect(app.saved()).toEqual([SAVED]);
});

it('stops at a refusal', async () => {
  const app = await startFaulty({}, { deniedExtensions: ['bin'] });
  await expect(upload(FILE, { url: app.url, ...QUICK }).done).rejects.toMatchObject({
    status: 415,
    message: expect.stringContaining('.bin'),
  });
  expect(app.requests).toHaveLength(1);
});

it('pauses and resumes', async () => {
  const app = await startFaulty({ 4: () => task.pause() });
  const task = upload(FILE, { url: app.url, ...QUICK });
  await eventually(() => app.requests.length === 5);
  await sleep(150);
  expect(app.requests).toHaveLength(5);
  task.resume();
  await task.done;
  expect([app.requests.length, sha(app.read(SAVED))]).toEqual([5 + 1 + 7, sha(BYTES)]);
});

it('resumes from a kept key, and forgets it at the end or on cancel', async () => {
  const keys = new Map();
  const keyStore = {
    getItem: (name) => keys.get(name),
    setItem: (name, key) => void keys.set(name, key),
    removeItem: (name) => void keys.delete(name),
  };
  const app = await startFaulty({ 7: cut, 15: () => cancelled.cancel() });
  const options = { url: app.url, keyStore, ...QUICK, retries: 0 };
  await expect(upload(FILE, options).done).rejects.toThrow();
  expect([...keys.keys()]).toEqual([
    `dext-upload:1:${JSON.stringify([app.url, '', FILE.name, FILE.size, 1])}`,
  ]);
  await upload(FILE, options).done;
  expect([app.requests.length, keys.size, sha(app.read(SAVED))]).toEqual([
    8 + 1 + 4,
    0,
    sha(BYTES),
  ]);

  const cancelled = upload(FILE, options);
  await expect(cancelled.done).rejects.toThrow('cancelled');
  expect(keys.size).toBe(0);
});

it('sends no byte again after the handler has failed', async () => {
  let runs = 0;
  const sizes = [];
  const configure = (nest) =>
    nest.use((req, _res, next) => (sizes.push(Number(req.headers['content-length'])), next()));
  const app = await startApp(
    {},
    { configure, handler: (files) => (runs++ ? saveAll(files) : Promise.reject(new Error())) },
  );
  expect(await upload(FILE, { url: app.url, retryDelayMs: 5 }).done).toEqual([SAVED]);
  expect(sizes.map((size) => size > BYTES.length)).toEqual([false, true, false, false]);
});

it.each([
  [201, 'text/plain', 'key=a;size=0', 'answered 201', 1],
  [400, 'application/json', '"hidden"', 'answered 400', 1],
  [200, 'text/plain', '{"data":"key=a;size=0"}', 'not an EXTS position', 1],
  [200, 'text/plain', 'key=a;size=0', 'takes no more', 7],
])('is as strict as X5 about %i %s %s', async (status, type, body, message, requests) => {
  let count = 0;
  const server = http.createServer((req, res) =>
    req
      .resume()
      .on('end', () => (count++, res.writeHead(status, { 'content-type': type }).end(body))),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  defer(() => server.close().closeAllConnections());
  await expect(
    upload(FILE, { url: `http://127.0.0.1:${(server.address() as any).port}`, ...QUICK }).done,
  ).rejects.toThrow(message);
  expect(count).toBe(requests);
});

it('refuses metadata that holds the separator', () => {
  expect(() => upload({ file: FILE, metadata: { a: '1[SPLT]2' } }, { url: '/unused' })).toThrow(
    'holds the separator',
  );
});

it('does not send a file again that the handler saved before it failed', async () => {
  const app = await startApp(
    {},
    { handler: (files) => saveAll(files).then(() => Promise.reject(new Error())) },
  );
  await expect(upload(FILE, { url: app.url, retryDelayMs: 5 }).done).rejects.toMatchObject({
    status: 500,
  });
  expect(app.saved()).toEqual([SAVED]);
});
