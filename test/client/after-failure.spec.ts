import { jest } from '@jest/globals';
import { BadRequestException, ConflictException, ForbiddenException } from '@nestjs/common';
import { upload, Uploader } from '../../lib/client/index.js';
import { startApp } from '../support/app.js';
import { cut, memoryStore, startRelay } from '../support/client.js';
import { bytesOf, cleanUp, KiB } from '../support/files.js';

afterEach(cleanUp);

const BYTES = bytesOf(100 * KiB);
const file = (name = 'a') => new File([BYTES], name, { lastModified: 1 });
const outcomes = async (uploader) =>
  (await uploader.settled()).map(({ status, failure }) => failure?.status ?? status);
const blocksAfter = (front, count) =>
  front.types().filter((type, index) => index >= count && type === 'attaching').length;

/** Sends five of ten blocks, and fails at the sixth. */
async function failHalfWay() {
  const app = await startApp();
  const front = await startRelay((call, index) =>
    index === 6 ? cut(call) : call.forward(new URL(app.url).origin),
  );
  const { keys, keyStore } = memoryStore();
  const options = { url: front.url, keyStore, blockSize: 10 * KiB, concurrency: 1, retries: 0 };
  const uploader = new Uploader(options);
  const [id] = uploader.add(file());
  expect(await outcomes(uploader)).toEqual([0]);
  return { app, front, keys, options, uploader, id };
}

describe("a cancel frees an earlier upload's bytes and key", () => {
  it('straight after the start', async () => {
    const { front, keys, options } = await failHalfWay();
    const task = upload(file(), options);
    task.cancel();
    await expect(task.done).rejects.toMatchObject({ code: 'CANCELLED' });
    expect(front.types().slice(7)).toEqual(['cancelling']);
    expect(keys.size).toBe(0);
  });

  it('while the file waits for its turn', async () => {
    const { front, keys, options } = await failHalfWay();
    const uploader = new Uploader(options);
    uploader.cancel(uploader.add([file('b'), file()])[1]);
    expect(await outcomes(uploader)).toEqual(['done', 'cancelled']);
    expect(front.types()).toContain('cancelling');
    expect(keys.size).toBe(0);
  });
});

describe('a failed file that is added again', () => {
  it('resumes although the failed one is removed', async () => {
    const { front, uploader, id } = await failHalfWay();
    uploader.add(file());
    uploader.remove(id);
    expect(await outcomes(uploader)).toEqual(['done']);
    expect(front.types()).not.toContain('cancelling');
    expect(blocksAfter(front, 7)).toBe(5);
  });

  it('shares no reply with a retry of the failed one', async () => {
    const { app, uploader } = await failHalfWay();
    uploader.add(file());
    uploader.retry();
    expect(await outcomes(uploader)).toEqual(['done', 'done']);
    expect(app.calls).toHaveLength(2);
  });
});

it.each([
  ['a 500 and then a 400', 5, [new Error('db'), new BadRequestException()], 400],
  ['a 409 with no retries', 0, [new ConflictException()], 409],
])('retry() sends the file again after %s', async (_, retries, errors, status) => {
  const afterUpload = () => {
    if (errors.length > 0) throw errors.shift();
  };
  const { url } = await startApp({ afterUpload });
  const uploader = new Uploader({ url, retries, retryDelayMs: 1 });
  uploader.add(file());
  expect(await outcomes(uploader)).toEqual([status]);
  uploader.retry();
  expect(await outcomes(uploader)).toEqual(['done']);
});

it('gives up a silent request whose checks are all refused', async () => {
  const { url } = await startRelay(({ type, res }) => {
    if (type !== 'attaching') res.writeHead(401).end();
  });
  const uploader = new Uploader({ url, stallTimeoutMs: 50, retries: 1, retryDelayMs: 1 });
  uploader.add(file());
  expect(await outcomes(uploader)).toEqual([401]);
});

it('resumes after a 403 from the owner hook', async () => {
  let isExpired = false;
  const owner = () => {
    if (isExpired) throw new ForbiddenException();
    return 'user';
  };
  const app = await startApp({ owner });
  const front = await startRelay((call, index) => {
    isExpired ||= index === 6;
    return call.forward(new URL(app.url).origin);
  });
  const uploader = new Uploader({ url: front.url, blockSize: 10 * KiB });
  uploader.add(file());
  expect(await outcomes(uploader)).toEqual([403]);
  isExpired = false;
  uploader.retry();
  expect(await outcomes(uploader)).toEqual(['done']);
  expect(blocksAfter(front, 7)).toBe(5);
});

it("keeps nothing after a cancel during the last block's checksum", async () => {
  const { url } = await startApp();
  const { keys, keyStore } = memoryStore();
  const task = upload(file(), { url, keyStore, checksum: true, fields: { album: '1' } });
  // The checksum's last step is to encode it.
  const spy = jest.spyOn(globalThis, 'btoa').mockImplementationOnce(() => {
    task.cancel();
    spy.mockRestore();
    return '';
  });
  await expect(task.done).rejects.toMatchObject({ code: 'CANCELLED' });
  expect([...keys]).toEqual([]);
});
