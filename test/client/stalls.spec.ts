import { UnprocessableEntityException } from '@nestjs/common';
import { upload } from '../../lib/client/index.js';
import { saveAll, startApp } from '../support/app.js';
import { startRelay } from '../support/client.js';
import { bytesOf, cleanUp, eventually, KiB, sha } from '../support/files.js';
import { useShortLeases } from '../support/lease.js';

afterEach(cleanUp);
useShortLeases();

const BYTES = bytesOf(20 * KiB);
const FILE = new File([BYTES], 'a.bin');
const QUICK = { stallTimeoutMs: 400, retryDelayMs: 5 };

it.each([
  ['preparing', 0, 10 * KiB, false],
  ['a block', 1, 10 * KiB, false],
  ['the last block', 2, 10 * KiB, false],
  ["a small file's reply", 0, 20 * KiB, true],
])('tries again when %s is lost in silence', async (_what, lost, blockSize, arrives) => {
  const app = await startApp();
  const { url } = await startRelay(({ forward, swallow }, index) =>
    index === lost ? arrives && swallow(app.origin) : forward(app.origin),
  );
  expect(await upload(FILE, { url, blockSize, ...QUICK }).done).toEqual(['a.bin']);
  expect([app.calls.length, sha(app.read('a.bin'))]).toEqual([1, sha(BYTES)]);
});

it('gives up on a line that stays silent', async () => {
  const { url } = await startRelay(() => {});
  const { done } = upload(FILE, { url, ...QUICK, stallTimeoutMs: 30, retries: 1 });
  await expect(done).rejects.toMatchObject({ code: 'STALLED', status: 0 });
});

describe('a slow handler', () => {
  /** The handler waits until the client has twice asked what is going on. */
  async function startSlow(work) {
    const checks = () => front.types().filter((type) => type === 'checking').length;
    const handler = (files) => eventually(() => checks() >= 2).then(() => work(files));
    const app = await startApp({}, { handler });
    const front = await startRelay(({ forward }) => forward(app.origin));
    return { ...app, url: front.url };
  }

  it.each([10 * KiB, 20 * KiB])('is no stall, in blocks of %i', async (blockSize) => {
    const { url, calls } = await startSlow(saveAll);
    const { done } = upload(FILE, { url, blockSize, ...QUICK, retries: 0 });
    expect([await done, calls.length]).toEqual([['a.bin'], 1]);
  });

  it('still gives its refusal', async () => {
    const { url, calls } = await startSlow(() =>
      Promise.reject(new UnprocessableEntityException()),
    );
    await expect(upload(FILE, { url, ...QUICK }).done).rejects.toMatchObject({ status: 422 });
    expect(calls).toHaveLength(1);
  });
});
