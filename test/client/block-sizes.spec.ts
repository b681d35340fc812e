import { PayloadTooLargeException } from '@nestjs/common';
import { BlockSizes } from '../../lib/client/block-sizes.js';
import { upload } from '../../lib/client/index.js';
import { startApp } from '../support/app.js';
import { startRelay } from '../support/client.js';
import { bytesOf, cleanUp, KiB, MiB, sha } from '../support/files.js';

afterEach(cleanUp);

/** The blocks of one file on an imagined line with a round trip of 50 ms. */
function blocksOn({ bitsPerSecond, total, limit = Infinity }, sizes = new BlockSizes()) {
  const [passed, refused] = [[], []];
  for (let offset = 0; offset < total;) {
    const size = sizes.next(offset, total);
    if (size + 2 * KiB > limit) {
      refused.push(size);
      expect(sizes.noteRefused(size)).toBe(true);
      continue;
    }
    const ms = 50 + (size * 8000) / bitsPerSecond;
    offset += size;
    sizes.notePassed(size, ms, offset === total);
    passed.push({ size, ms, end: offset });
  }
  return { passed, refused };
}

it('sends 300 MiB at 200 Mbit/s in seven blocks, which end at multiples of 5 MiB', () => {
  const { passed } = blocksOn({ bitsPerSecond: 200e6, total: 300 * MiB });
  expect(passed.map(({ end }) => end / MiB)).toEqual([0.25, 15, 75, 135, 195, 255, 300]);
});

it('lets a block last about four seconds at 256 kbit/s', () => {
  const { passed } = blocksOn({ bitsPerSecond: 256e3, total: 10 * MiB });
  const seconds = passed.slice(0, -1).map(({ ms }) => Math.round(ms / 1000));
  expect([...new Set(seconds)]).toEqual([8, 4]);
});

it('shrinks after a block that met a timeout', () => {
  const sizes = new BlockSizes();
  blocksOn({ bitsPerSecond: 200e6, total: 100 * MiB }, sizes);
  sizes.noteFailed(9_600_000, 300_000);
  expect(sizes.next(0, 100 * MiB)).toBe(128_000);
});

it.each([
  [100 * KiB, 60 * KiB],
  [1e6, 960 * KiB],
  [4.5e6, 3840 * KiB],
  [32 * MiB, 25 * MiB],
])('settles under a limit of %i, and remembers it', (limit, settled) => {
  const sizes = new BlockSizes();
  const line = { bitsPerSecond: 1e9, total: 200 * MiB, limit };
  expect(blocksOn(line, sizes).refused.length).toBeLessThanOrEqual(4);
  const { passed, refused } = blocksOn(line, sizes);
  expect([passed[0].size, refused]).toEqual([settled, []]);
});

describe('through HTTP', () => {
  const BYTES = bytesOf(900 * KiB);
  const AUTO = { blockSize: 'auto' as const, retries: 2, retryDelayMs: 1 };
  const fileNamed = (name) => new File([BYTES], name);

  it.each([
    ['answers 413', (res) => res.writeHead(413).end('<h1>Too large</h1>')],
    ['resets the connection', (res) => res.socket.resetAndDestroy()],
  ])('finds the limit of a proxy that %s, once', async (_how, refuse) => {
    const app = await startApp();
    const front = await startRelay(({ size, res, forward }) =>
      size > 200 * KiB ? refuse(res) : forward(app.origin),
    );
    await upload(fileNamed('a'), { url: front.url, ...AUTO }).done;
    front.seen.length = 0;
    await upload(fileNamed('b'), { url: front.url, ...AUTO }).done;
    expect(front.seen.map(({ size }) => Math.floor(size / (120 * KiB)))).toEqual([
      ...Array(7).fill(1),
      0,
    ]);
    expect([sha(app.read('a')), sha(app.read('b'))]).toEqual([sha(BYTES), sha(BYTES)]);
  });

  it("keeps within the server's own requestSize", async () => {
    const app = await startApp({ limits: { requestSize: 200 * KiB } });
    await upload(fileNamed('a'), { url: app.url, ...AUTO }).done;
    expect(sha(app.read('a'))).toBe(sha(BYTES));
  });

  it("takes no handler's 413 for a limit", async () => {
    const handler = () => Promise.reject(new PayloadTooLargeException());
    const app = await startApp({}, { handler });
    const { done } = upload(fileNamed('a'), { url: app.url, ...AUTO });
    await expect(done).rejects.toMatchObject({ status: 413 });
    expect(app.calls).toHaveLength(1);
  });

  it('gives up on a proxy that refuses every size', async () => {
    const front = await startRelay(({ res }) => res.writeHead(413).end());
    const { done } = upload(fileNamed('a'), { url: front.url, ...AUTO });
    await expect(done).rejects.toMatchObject({ status: 413 });
    expect(front.seen.length).toBeLessThan(6);
  });
});
