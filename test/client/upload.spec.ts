import { setTimeout as sleep } from 'node:timers/promises';
import { ForbiddenException } from '@nestjs/common';
import { upload } from '../../lib/client/index.js';
import { Exts } from '../support/x5.js';
import { saveAll, startApp } from '../support/app.js';
import {
  busy,
  cut,
  loseReply,
  memoryStore,
  startAnswering,
  startFaulty,
} from '../support/client.js';
import { bytesOf, cleanUp, eventually, KiB, latch, sha } from '../support/files.js';

afterEach(cleanUp);

const BYTES = bytesOf(100 * KiB);
const FILE = new File([BYTES], '한글 "a".bin', { lastModified: 1 });
const SAVED = '한글 _a_.bin';
const QUICK = { blockSize: 10 * KiB, retryDelayMs: 5 };

const named = (...names) => names.map((name) => new File([BYTES], name, { lastModified: 1 }));

it.each([
  ['ORAF', 1],
  ['OROF', 2],
  ['EXTS', 12],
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
  const { keys, keyStore } = memoryStore();
  const app = await startFaulty({ 7: cut, 15: () => cancelled.cancel() });
  const options = { url: app.url, keyStore, ...QUICK, retries: 0 };
  await expect(upload(FILE, options).done).rejects.toThrow('connection failed');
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
  expect(sizes.map((size) => size > BYTES.length)).toEqual([true, false, false]);
});

it.each([
  [201, 'text/plain', 'key=a;size=0', 'answered 201', 1],
  [400, 'application/json', '"hidden"', 'answered 400', 1],
  [200, 'text/plain', '{"data":"key=a;size=0"}', 'not an EXTS position', 1],
  [200, 'text/plain', 'key=a;size=0', 'takes no more', 7],
])('is as strict as X5 about %i %s %s', async (status, type, body, message, requests) => {
  const server = await startAnswering(status, type, body);
  await expect(upload(FILE, { url: server.url, ...QUICK }).done).rejects.toThrow(message);
  expect(server.count).toBe(requests);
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

describe('fields', () => {
  it.each(['ORAF', 'OROF', 'EXTS'])('reach the handler unharmed by %s', async (mode: any) => {
    const app = await startApp();
    const text = {
      title: '제목 "a"\r\n--\r\nContent-Disposition: form-data; name="admin"\r\n\r\n1\n',
      'a"; filename="b\r\n': 'type=cancelling',
      'ends\\': '',
    };
    const fields = { ...text, count: 0, isOpen: false, tags: ['one'], none: undefined };
    await upload(FILE, { url: app.url, mode, field: '첨부"', fields, ...QUICK }).done;
    expect({ ...app.calls[0].body }).toEqual({
      ...text,
      count: '0',
      isOpen: 'false',
      tags: ['one'],
    });
    expect([app.calls[0].files[0].fieldName, sha(app.read(SAVED))]).toEqual(['첨부"', sha(BYTES)]);
  });

  it.each([
    [{ fields: { DEXT_EXTENSION_ACTION: 'type=preparing' } }, 'belongs to the protocol'],
    [{ field: 'DEXTUploadX5_MetaData' }, 'belongs to the protocol'],
    [{ fields: { '': 'a' } }, 'needs a name'],
    [{ fields: { post: { title: 'a' } } }, '"post" must be text'],
    [{ fields: new FormData() }, 'plain object'],
    [{ concurrency: 0 }, 'concurrency must be'],
  ])('refuses %j at once', (options: any, message) => {
    expect(() => upload(FILE, { url: '/unused', ...options })).toThrow(message);
  });
});

describe('concurrency', () => {
  it.each(['OROF', 'EXTS'])('sends that many by %s, and keeps the order', async (mode: any) => {
    const third = latch();
    const finished = [];
    let [running, most] = [0, 0];
    const both = latch();
    const handler = async ([{ originalName: name }]) => {
      most = Math.max(most, ++running);
      if (running === 2) both.open();
      await (name === 'a' ? third : both);
      finished.push(name);
      running--;
      if (name === 'c') third.open();
      return name;
    };
    const app = await startApp({}, { handler });
    const replies = await upload(named('a', 'b', 'c'), { url: app.url, mode, concurrency: 2 }).done;
    expect([replies.join(), finished.join(), most]).toEqual(['a,b,c', 'b,c,a', 2]);
  });

  it('saves a file that is given twice, twice', async () => {
    const app = await startApp();
    const files = [...named('a'), new File([], 'empty'), ...named('a')];
    await upload(files, { url: app.url, concurrency: 2, ...memoryStore(), ...QUICK }).done;
    expect(app.saved()).toEqual(['a', 'a (1)', 'empty']);
  });

  it('stops the other files at a failure, and gives that failure', async () => {
    const app = await startApp({ deniedExtensions: ['exe'] });
    const options = { url: app.url, concurrency: 2, blockSize: 100 };
    await expect(upload(named('a', 'b.exe', 'c'), options).done).rejects.toMatchObject({
      status: 415,
    });
    expect(app.calls).toEqual([]);
  });

  it('pauses and resumes every file', async () => {
    const app = await startFaulty({ 5: () => task.pause() });
    const task = upload(named('a', 'b', 'c'), { url: app.url, concurrency: 3, ...QUICK });
    await eventually(() => app.requests.length > 5);
    await sleep(100);
    expect(app.requests.length).toBeLessThanOrEqual(6 + 2);
    task.resume();
    expect(await task.done).toEqual(['a', 'b', 'c']);
  });
});

describe('headers as a function', () => {
  it('is asked for each request', async () => {
    const app = await startFaulty({ 0: cut });
    let token = 0;
    const headers = async () => ({ authorization: `${token++}`, 'content-type': 'text/plain' });
    await upload(FILE, { url: app.url, headers, retryDelayMs: 5 }).done;
    expect(app.requests.map((each) => each.authorization)).toEqual(['0', '1', '2']);
  });

  it('ends the upload with its own error', async () => {
    const error = new Error('Logged out');
    const headers = () => Promise.reject(error);
    await expect(upload(FILE, { url: '/unused', headers }).done).rejects.toBe(error);
  });

  it('does not hold up a cancel', async () => {
    const task = upload(FILE, { url: '/unused', headers: () => new Promise(() => {}) });
    task.cancel();
    await expect(task.done).rejects.toThrow('cancelled');
  });
});

describe('a failure', () => {
  it.each(['ORAF', 'EXTS'])('has the code of our refusal by %s', async (mode: any) => {
    const app = await startApp({ deniedExtensions: ['bin'] });
    await expect(upload(FILE, { url: app.url, mode }).done).rejects.toMatchObject({
      status: 415,
      code: 'EXTENSION_REFUSED',
      message: expect.stringMatching(/^[^{].*\.bin/),
    });
  });

  it("has a guard's reason and code", async () => {
    const canActivate = () => {
      throw new ForbiddenException({ message: '로그인하세요.', code: 'LOGGED_OUT' });
    };
    const app = await startApp({}, { configure: (nest) => nest.useGlobalGuards({ canActivate }) });
    await expect(upload(FILE, { url: app.url, mode: 'OROF' }).done).rejects.toMatchObject({
      status: 403,
      code: 'LOGGED_OUT',
      message: '로그인하세요.',
    });
  });

  it.each([
    ['application/json', '{"message":["a","b"],"error":"Bad Request"}', 'a\nb', undefined],
    ['application/json; charset=utf-8', '{"error":{"code":7,"message":"no"}}', 'no', '7'],
    ['application/problem+json', '{"title":"Bad","detail":"no","code":"X"}', 'no', 'X'],
    ['application/json', '{"left":0}', '{"left":0}', undefined],
    ['application/json', '{"mess', 'The server answered 400 instead of 200.', undefined],
    ['Text/Plain', '{"code":"X"}', '{"code":"X"}', undefined],
  ])('reads %s %s', async (type, body, message, code) => {
    const { url } = await startAnswering(400, type, body);
    await expect(upload(FILE, { url }).done).rejects.toMatchObject({ message, code });
  });
});

it('leaves a handler that negotiates its first choice', async () => {
  const handler = (_files, _body, req) => String(req.headers.accept.split(',')[0]);
  const app = await startApp({}, { handler });
  expect(await upload(FILE, { url: app.url }).done).toEqual(['*/*']);
  const headers = { accept: 'text/csv' };
  expect(await upload(FILE, { url: app.url, headers }).done).toEqual(['text/csv']);
});

it('resumes from a key under the name of format 1', async () => {
  const app = await startFaulty();
  const begun = new Exts(app.url, FILE.name, BYTES);
  await begun.prepare();
  await begun.block(90 * KiB);
  const { keys, keyStore } = memoryStore();
  keys.set(`dext-upload:1:${JSON.stringify([app.url, '', FILE.name, FILE.size, 1])}`, begun.key);
  await upload(FILE, { url: app.url, keyStore, fields: { a: 1 }, concurrency: 2, ...QUICK }).done;
  expect([app.requests.length, sha(app.read(SAVED))]).toEqual([2 + 2, sha(BYTES)]);
});

describe('cancel', () => {
  /** Two files that get some blocks through. Then each block meets `fault`. */
  async function startStuck(fault, options = {}) {
    let stuck = 0;
    const interfere = (req, res, next) =>
      Number(req.headers['content-length']) > 10 * KiB && app.tempBytes().length === 2
        ? (stuck++, fault({ req, res }))
        : next();
    const app = await startApp({}, { configure: (nest) => nest.use(interfere) });
    const { keys, keyStore } = memoryStore();
    const settings = { url: app.url, keyStore, concurrency: 2, ...QUICK, ...options };
    const task = upload(named('a', 'b', 'c'), settings);
    task.done.catch(() => undefined);
    await eventually(() => stuck >= 1);
    return { app, keys, task };
  }

  it.each([
    ['in flight', () => {}, () => {}],
    ['while paused', () => {}, (task) => task.pause()],
    ['while waiting to retry', cut, () => sleep(50)],
  ])('frees the bytes of every file %s', async (_when, fault, before) => {
    const { app, keys, task } = await startStuck(fault, { retryDelayMs: 30_000 });
    await before(task);
    task.cancel();
    await expect(task.done).rejects.toThrow('cancelled');
    await eventually(() => app.tempBytes().length === 0);
    expect([keys.size, app.calls]).toEqual([0, []]);
  });

  it('frees the bytes that a failure left for a resume', async () => {
    const { app, keys, task } = await startStuck(cut, { retries: 0 });
    await expect(task.done).rejects.toThrow('connection failed');
    expect(keys.size).toBe(2);
    task.cancel();
    await eventually(() => app.tempBytes().length === 0);
    expect(keys.size).toBe(0);
  });

  it.each([
    ['refuses it', ({ req, res }) => req.resume().on('end', () => res.writeHead(400).end())],
    ['never answers', () => {}],
  ])('ends alike if the server %s', async (_how, fault) => {
    const app = await startFaulty({ 2: () => task.cancel(), 3: fault });
    const task = upload(FILE, { url: app.url, ...QUICK });
    await expect(task.done).rejects.toMatchObject({
      status: 0,
      message: 'The upload was cancelled.',
    });
    expect(app.requests).toHaveLength(4);
  });
});
