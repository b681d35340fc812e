import { getEventListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { jest } from '@jest/globals';
import * as common from '@nestjs/common';
import * as core from '@nestjs/core';
import { upload } from '../../lib/client/index.js';
import { retryAfterMs } from '../../lib/client/retry-after.js';
import { UploadedDextFiles } from '../../lib/index.js';
import { saveAll, startApp } from '../support/app.js';
import { answer, startAnswering, startFaulty } from '../support/client.js';
import { bytesOf, cleanUp, eventually, KiB, sha } from '../support/files.js';

// The throttler requires Nest's ES modules, which Jest cannot do. It is handed the real ones.
jest.doMock('@nestjs/common', () => common).doMock('@nestjs/core', () => core);
const { ThrottlerGuard, ThrottlerModule } = await import('@nestjs/throttler');
const { Controller, Patch, Put } = common;

afterEach(cleanUp);

const BYTES = bytesOf(120 * KiB);
const FILE = new File([BYTES], 'a.bin');
const QUICK = { blockSize: 10 * KiB, retryDelayMs: 5 };

const refuse = (status, wait) => answer(status, '', { 'retry-after': wait });

describe('behind @nestjs/throttler', () => {
  async function startThrottled(throttler) {
    const statuses = [];
    const watch = (_req, res, next) => (
      res.on('finish', () => statuses.push(res.statusCode)),
      next()
    );
    const extras = {
      imports: [ThrottlerModule.forRoot([throttler])],
      providers: [{ provide: core.APP_GUARD, useClass: ThrottlerGuard }],
      configure: (nest) => nest.use(watch),
    };
    return { ...(await startApp({}, extras)), statuses };
  }

  it.each([
    ['a limit', { limit: 10 }, [FILE], 10 * KiB, 13],
    ['a named limit of one request', { limit: 1, name: 'short' }, [FILE, FILE], BYTES.length, 2],
  ])('waits out %s, with no retry to spend', async (_, throttler, files, blockSize, requests) => {
    // The refusal comes however slow the machine is, and lasts a second.
    const app = await startThrottled({ ...throttler, ttl: 60_000, blockDuration: 900 });
    await upload(files, { url: app.url, blockSize, retries: 0 }).done;
    expect(sha(app.read('a.bin'))).toBe(sha(BYTES));
    await eventually(() => app.statuses.length > requests);
    expect([app.statuses.indexOf(429), app.statuses.length]).toEqual([
      throttler.limit,
      requests + 1,
    ]);
  });

  it('backs off for longer where it cannot read Retry-After', async () => {
    const app = await startThrottled({
      limit: 10,
      ttl: 60_000,
      blockDuration: 600,
      setHeaders: false,
    });
    // The usual back-off would end after 155 ms.
    expect(await upload(FILE, { url: app.url, ...QUICK }).done).toEqual(['a.bin']);
    expect(app.statuses).toContain(429);
  });
});

describe('Retry-After', () => {
  const date = 'Wed, 21 Oct 2015 07:28:00 GMT';
  it.each([
    [{ 'retry-after': '120' }, 120_000],
    [{ 'retry-after': 'Wed, 21 Oct 2015 07:28:30 GMT', date }, 30_000],
    [{ 'retry-after': date }, 0],
    [{ 'retry-after-short': '1', 'retry-after-long': '60' }, 60_000],
    [{ 'retry-after': '2', 'retry-after-ms': '2000' }, 2000],
    [{ 'retry-after': 'in 2999' }, 0],
    [{ 'retry-after': '-1' }, 0],
  ])('%j is %i ms', (headers, ms) => expect(retryAfterMs(headers)).toBe(ms));

  it.each(['OROF', 'EXTS'])('costs no retry by %s', async (mode: any) => {
    const app = await startFaulty(Array(3).fill(refuse(429, '0.02')));
    expect(await upload(FILE, { url: app.url, mode, retries: 0 }).done).toEqual(['a.bin']);
  });

  it('costs a retry if it asks for no wait', async () => {
    const app = await startFaulty(Array(9).fill(refuse(503, '0')));
    const { done } = upload(FILE, { url: app.url, ...QUICK, retries: 2 });
    await expect(done).rejects.toMatchObject({ status: 503 });
    expect(app.requests).toHaveLength(3);
  });

  it('does not repeat a whole form that the handler may have saved', async () => {
    const app = await startFaulty([refuse(503, '1')]);
    const { done } = upload(FILE, { url: app.url, mode: 'OROF' });
    await expect(done).rejects.toMatchObject({ status: 503, retryAfterMs: 1000 });
  });

  it('can be longer than a timer, and does not hold up a cancel', async () => {
    const app = await startFaulty([refuse(503, '9999999')]);
    const task = upload(FILE, { url: app.url, ...QUICK });
    await eventually(() => app.requests.length > 0);
    await sleep(100);
    task.cancel();
    await expect(task.done).rejects.toThrow('cancelled');
    expect(app.requests).toHaveLength(1);
  });
});

it.each([
  [413, 'QUOTA_EXCEEDED'],
  [429, 'TOO_MANY_UPLOADS'],
])('gives %i %s to the page at once', async (status, code) => {
  const server = await startAnswering(status, 'application/json', JSON.stringify({ code }));
  await expect(upload(FILE, { url: server.url }).done).rejects.toMatchObject({ status, code });
  expect(server.count).toBe(1);
});

describe('method', () => {
  @Controller('edit')
  class EditController {
    @Put()
    put(@UploadedDextFiles() files) {
      return saveAll(files).then((key) => `put ${key}`);
    }

    @Patch()
    patch(@UploadedDextFiles() files) {
      return saveAll(files).then((key) => `patched ${key}`);
    }
  }

  it.each([
    ['PUT', 'ORAF', 'put a.bin'],
    ['PATCH', 'EXTS', 'patched a.bin'],
  ])('can be %s by %s', async (method: any, mode: any, reply) => {
    const app = await startApp({}, { controllers: [EditController] });
    const { done } = upload(FILE, { url: `${app.origin}/edit`, method, mode, ...QUICK });
    expect([await done, sha(app.read('a.bin'))]).toEqual([[reply], sha(BYTES)]);
  });
});

it.each([
  [{ method: 'GET' }, 'method must be'],
  [{ credentials: 'omit' }, 'credentials must be'],
])('refuses %j at once', (options: any, message) => {
  expect(() => upload(FILE, { url: '/unused', ...options })).toThrow(message);
});

describe('signal', () => {
  it('cancels, and frees the bytes', async () => {
    const controller = new AbortController();
    let held;
    const app = await startFaulty({ 3: () => ((held = app.tempBytes()), controller.abort()) });
    const { done } = upload(FILE, { url: app.url, signal: controller.signal, ...QUICK });
    await expect(done).rejects.toThrow('cancelled');
    await eventually(() => app.tempBytes().length === 0);
    expect(held).toHaveLength(1);
  });

  it('sends nothing if it is aborted already', async () => {
    const app = await startFaulty();
    const { done } = upload(FILE, { url: app.url, signal: AbortSignal.abort() });
    await expect(done).rejects.toThrow('cancelled');
    expect(app.requests).toEqual([]);
  });

  it('is let go of at the end', async () => {
    const { signal } = new AbortController();
    await upload(FILE, { url: (await startApp()).url, signal }).done;
    expect(getEventListeners(signal, 'abort')).toEqual([]);
  });
});

it.each([10 * KiB, 200 * KiB])(
  "does not send a file again after its handler's 409, in blocks of %i",
  async (blockSize) => {
    const handler = () => Promise.reject(new common.ConflictException('A duplicate.'));
    const app = await startApp({}, { handler });
    const { done } = upload(FILE, { ...QUICK, blockSize, url: app.url });
    await expect(done).rejects.toMatchObject({ status: 409, message: 'A duplicate.' });
    expect(app.calls).toHaveLength(1);
  },
);

it('gives the replies to the files that finished before a failure, and a code to a cancel', async () => {
  const { url } = await startApp({ deniedExtensions: ['exe'] });
  const { done } = upload([FILE, new File(['a'], 'b.exe')], { url });
  await expect(done).rejects.toMatchObject({ code: 'EXTENSION_REFUSED', replies: ['a.bin'] });
  const cancelled = upload(FILE, { url, signal: AbortSignal.abort() });
  await expect(cancelled.done).rejects.toMatchObject({ code: 'CANCELLED' });
});
