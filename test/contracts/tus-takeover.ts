import { bytesOf, eventually, MiB, sha } from '../support/files.js';
import { request } from '../support/http.js';
import { Tus } from '../support/tus.js';

/** As `takeoverSuite`, for tus. */
export function tusTakeoverSuite(setUp, block) {
  const bytes = bytesOf(3.5 * block);

  async function begin(content = bytes) {
    const store = await setUp();
    const start = () => store.startNode({ tus: true });
    const [first, second] = await Promise.all([start(), start()]);
    return { store, first, second, tus: new Tus(first.url, '큰 파일+#1.bin', content) };
  }

  /** A GET tells the position without cutting off the writer, as a HEAD would. */
  const recorded = async (tus) => Number((await request(tus.location)).headers['upload-offset']);

  async function expectSaved(store, node, tus, reply, status = 200) {
    expect(reply).toMatchObject({ status, text: tus.name });
    const download = await request(`${node.origin}/download?key=${encodeURIComponent(tus.name)}`);
    expect(sha(download.bytes)).toBe(sha(tus.bytes));
    expect(await store.saved()).toEqual([tus.name]);
    await eventually(async () => expect(await store.tempBytes()).toEqual([]));
  }

  it.each(['known', 'deferred'])('takes PATCHes in turn, with a %s length', async (length) => {
    const { store, first, second, tus } = await begin();
    await (length === 'known' ? tus.create() : tus.createDeferred());
    for (const [index, size] of [1, 0, block, 2 * block, Infinity].entries()) {
      tus.url = [second, first][index % 2].url;
      await tus.patch(size);
    }
    tus.url = first.url;
    await expectSaved(store, first, tus, await tus.patch(0, { 'upload-length': bytes.length }));
    expect((await request(tus.fork({ url: second.url }).location)).text).toBe(tus.name);
    expect([...first.handled, ...second.handled]).toEqual([tus.name]);
  });

  it('joins on both at once the pieces that one took, and runs one handler', async () => {
    const { store, first, second, tus } = await begin();
    const pieces = await tus.sendPieces([0, 0, 3, 2 * block]);
    const joining = [first, second].map(({ url }) => tus.fork({ url }).join(pieces));
    for (const reply of await Promise.all(joining))
      await expectSaved(store, first, tus, reply, 201);
    expect([...first.handled, ...second.handled]).toEqual([tus.name]);
  });

  it('cuts off a PATCH that has stalled in the other process, and keeps what it had', async () => {
    const { store, second, tus } = await begin();
    await tus.create();
    const stalled = tus.stall(block + 1);
    await eventually(async () => (await recorded(tus)) === block + 1, 30_000);
    tus.url = second.url;
    await tus.head();
    expect([tus.offset, (await stalled.reply).status]).toEqual([block + 1, 409]);
    await expectSaved(store, second, tus, await tus.finish());
  }, 60_000);

  it('takes nothing more from a frozen process that wakes after the upload has finished', async () => {
    const { store, first, second, tus } = await begin();
    await tus.createDeferred();
    const body = Buffer.concat([tus.next(block), bytesOf(4 * block, 'junk')]);
    const stalled = tus.stall(block, 0, {}, body);
    await eventually(async () => (await recorded(tus)) === block, 30_000);
    first.freeze();
    const woken = stalled.wake();
    // The length ends the file just where the frozen writer would go on.
    const shorter = tus.fork({ url: second.url, bytes: tus.next(block), size: block });
    await shorter.head();
    const reply = await shorter.patch(0, { 'upload-length': block });
    first.thaw();
    expect([0, 409]).toContain((await woken).status);
    await expectSaved(store, second, shorter, reply);
  }, 60_000);

  it('takes over for one byte from a handler that was killed', async () => {
    const { store, first, second, tus } = await begin();
    await tus.create();
    tus.stall(bytes.length, Infinity, { 'x-hold': 'before' });
    await eventually(() => first.handled.length === 1, 30_000);
    await first.kill();
    tus.url = second.url;
    await tus.head();
    expect(tus.offset).toBe(bytes.length - 1);
    await expectSaved(store, second, tus, await tus.patch());
  }, 60_000);

  it('loses at most 32 MiB of a long PATCH to kill -9', async () => {
    const { store, first, second, tus } = await begin(bytesOf(48 * MiB));
    await tus.create();
    // A byte now and then, so that no checkpoint is owed to silence.
    const stalled = tus.stall(40 * MiB);
    const trickle = setInterval(() => stalled.send(1), 50);
    try {
      await eventually(async () => (await recorded(tus)) >= 32 * MiB, 60_000);
      await first.kill();
    } finally {
      clearInterval(trickle);
    }
    tus.url = second.url;
    await tus.head();
    expect(tus.offset).toBeGreaterThanOrEqual(32 * MiB);
    await expectSaved(store, second, tus, await tus.finish());
  }, 120_000);
}
