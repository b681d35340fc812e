import { setTimeout as sleep } from 'node:timers/promises';
import { Uploader } from '../../lib/client/index.js';
import { saveAll, startApp } from '../support/app.js';
import { answer, cut, memoryStore, startFaulty, startRelay } from '../support/client.js';
import { bytesOf, cleanUp, eventually, KiB, latch, MiB, sha } from '../support/files.js';

afterEach(cleanUp);

const BYTES = bytesOf(30 * KiB);
const IN_BLOCKS = { blockSize: 10 * KiB, concurrency: 1, retries: 0 };

const named = (...names) => names.map((name) => new File([BYTES], name, { lastModified: 1 }));
const numbered = (count) => named(...Array.from({ length: count }, (_, index) => `${index}`));
const statuses = (files) => files.map(({ status }) => status).join();

it('takes files at any time, and lists them in order with their replies', async () => {
  const app = await startApp({ deniedExtensions: ['exe'] });
  const uploader = new Uploader({ url: app.url });
  const ids = [...uploader.add(named('a', 'b.exe')), ...uploader.add(named('c')[0])];
  expect([new Set(ids).size, uploader.add(null), uploader.add([])]).toEqual([3, [], []]);
  const size = BYTES.length;
  expect(await uploader.settled()).toEqual([
    { id: ids[0], name: 'a', size, bytes: size, status: 'done', reply: 'a' },
    expect.objectContaining({
      status: 'failed',
      failure: expect.objectContaining({ code: 'EXTENSION_REFUSED' }),
    }),
    { id: ids[2], name: 'c', size, bytes: size, status: 'done', reply: 'c' },
  ]);
  uploader.add(named('d'));
  expect(statuses(await uploader.settled())).toBe('done,failed,done,done');
  expect(sha(app.read('d'))).toBe(sha(BYTES));
});

it('gives the same list until something changes, and never changes one that it gave', async () => {
  const uploader = new Uploader({ url: (await startApp()).url, ...IN_BLOCKS });
  const { subscribe } = uploader;
  const lists = [uploader.files];
  const unsubscribe = subscribe(() => lists.push(uploader.files));
  uploader.add(named('a', 'b'));
  expect(await uploader.settled()).toBe(uploader.files);
  expect([new Set(lists).size, lists.at(-1) === uploader.files]).toEqual([lists.length, true]);
  expect([...new Set(lists.map(statuses))]).toEqual([
    '',
    'waiting,waiting',
    'uploading,waiting',
    'done,waiting',
    'done,uploading',
    'done,done',
  ]);
  expect(lists.map((files) => files[0]?.bytes)).toContain(10 * KiB);

  const heard = lists.length;
  uploader.pause();
  uploader.retry('unknown');
  unsubscribe();
  uploader.remove(uploader.files[0].id);
  expect([lists.length, uploader.files.length]).toEqual([heard, 1]);
});

it("gives a paused file's place to the next, and resumes it", async () => {
  const app = await startFaulty({ 2: () => uploader.pause(first) });
  const uploader = new Uploader({ url: app.url, ...IN_BLOCKS });
  const [first] = uploader.add(named('a', 'b'));
  expect(statuses(await uploader.settled())).toBe('paused,done');
  uploader.resume(first);
  expect(statuses(await uploader.settled())).toBe('done,done');
  expect([app.requests.length, sha(app.read('a'))]).toEqual([3 + 4 + 3, sha(BYTES)]);
});

it('starts no other file when all are paused, and survives a pause that is undone at once', async () => {
  const app = await startFaulty({
    1: () => uploader.pause(),
    3: () => (uploader.pause(), uploader.resume()),
  });
  const uploader = new Uploader({ url: app.url, ...IN_BLOCKS });
  uploader.add(named('a', 'b'));
  expect(statuses(await uploader.settled())).toBe('paused,paused');
  await sleep(50);
  expect(app.requests).toHaveLength(2);
  uploader.resume();
  await eventually(() => statuses(uploader.files) === 'done,done');
  expect(app.calls.map(({ files }) => files[0].originalName)).toEqual(['a', 'b']);
});

it('retries a Blob from where it stopped', async () => {
  const app = await startFaulty({ 3: cut });
  const uploader = new Uploader({ url: app.url, ...IN_BLOCKS });
  uploader.add({ file: new Blob([BYTES]), name: 'a' });
  expect(statuses(await uploader.settled())).toBe('failed');
  uploader.retry();
  expect(await uploader.settled()).toMatchObject([{ status: 'done', failure: undefined }]);
  expect([app.requests.length, sha(app.read('a'))]).toEqual([4 + 2, sha(BYTES)]);
});

it.each([
  ['cancel', 'cancelled,done'],
  ['remove', 'done'],
])('frees the bytes of one file at %s', async (method, expected) => {
  const app = await startFaulty({ 2: () => uploader[method](first) });
  const uploader = new Uploader({ url: app.url, ...IN_BLOCKS });
  const [first] = uploader.add(named('a', 'b'));
  expect(statuses(await uploader.settled())).toBe(expected);
  await eventually(() => app.tempBytes().length === 0);
  expect(app.saved()).toEqual(['b']);
});

it("fails a file with the error of the page's own headers", async () => {
  const error = new Error('Logged out');
  const uploader = new Uploader({ url: '/unused', headers: () => Promise.reject(error) });
  uploader.add(named('a'));
  expect((await uploader.settled())[0].failure).toBe(error);
});

it.each([
  [{ mode: 'OROF' }, 'takes no mode'],
  [{ onProgress() {} }, 'call subscribe()'],
  [{ signal: AbortSignal.abort() }, 'call cancel()'],
  [{ blockSize: 'large' }, "or 'auto'"],
  [{ stallTimeoutMs: 0 }, 'stallTimeoutMs must be'],
])('refuses %j at once', (options: any, message) => {
  expect(() => new Uploader({ url: '/unused', ...options })).toThrow(message);
});

it('adds none of a list that has a bad input', () => {
  const uploader = new Uploader({ url: '/unused' });
  expect(() => uploader.add([...named('a'), { file: new Blob([]) }])).toThrow('needs a name');
  expect(uploader.files).toEqual([]);
});

describe("concurrency: 'auto'", () => {
  const large = (name) => new File([new Uint8Array(9 * MiB)], name);

  it.each([
    ['six small files', () => numbered(8), '0,1,2,3,4,5'],
    [
      'two large ones, and small ones beside them',
      () => [...'abc'].map(large).concat(numbered(5)),
      'a,b,0,1,2,3',
    ],
  ])('sends %s', (_what, files, expected) => {
    const uploader = new Uploader({ url: '/unused', headers: () => new Promise(() => {}) });
    uploader.add(files());
    const running = uploader.files.filter(({ status }) => status === 'uploading');
    uploader.pause();
    expect(running.map(({ name }) => name).join()).toBe(expected);
  });

  it('backs off at a throttler', async () => {
    const app = await startFaulty(Array(6).fill(answer(429, '', { 'retry-after': '0.05' })));
    const uploader = new Uploader({ url: app.url, retries: 0 });
    const widths = [];
    uploader.subscribe(() => {
      const running = uploader.files.filter(({ status }) => status === 'uploading');
      if (running.some(({ name }) => name === '6')) widths.push(running.length);
    });
    uploader.add(numbered(12));
    await uploader.settled();
    expect([app.saved().length, widths[0] <= 3]).toEqual([12, true]);
  });

  it('waits for its own uploads at TOO_MANY_UPLOADS', async () => {
    const refused = latch();
    const app = await startApp(
      { owner: () => 'kim', limits: { openUploads: 2 } },
      { handler: (files) => refused.then(() => saveAll(files)) },
    );
    const { url } = await startRelay(async ({ forward, res }) => {
      await forward(app.origin);
      if (res.statusCode === 429) refused.open();
    });
    const { keys, keyStore } = memoryStore();
    const uploader = new Uploader({ url, keyStore, retries: 0 });
    uploader.add(numbered(9));
    expect(statuses(await uploader.settled())).toBe(Array(9).fill('done').join());
    expect([app.calls.length, keys.size]).toEqual([9, 0]);
  });

  it('fails at TOO_MANY_UPLOADS if the uploads in the way are not its own', async () => {
    const body = JSON.stringify({ code: 'TOO_MANY_UPLOADS' });
    const { url } = await startRelay(({ res }) =>
      res.writeHead(429, { 'content-type': 'application/json' }).end(body),
    );
    const uploader = new Uploader({ url });
    uploader.add(numbered(3));
    const files = await uploader.settled();
    expect(files.map(({ failure }) => failure.code)).toEqual(Array(3).fill('TOO_MANY_UPLOADS'));
  });
});
