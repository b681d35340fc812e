import { setTimeout as sleep } from 'node:timers/promises';
import { bytesOf, eventually, sha } from '../support/files.js';
import { request, stall } from '../support/http.js';
import { pastLeaseMs } from '../support/lease.js';
import { Exts } from '../support/x5.js';

/**
 * What must hold when processes that share a store die or freeze. `setUp` gives `startNode`, and
 * views of the store: `tempSize`, `tempBytes` and `saved`.
 */
export function takeoverSuite(setUp, block, stalledAt = block / 2) {
  const bytes = bytesOf(3.5 * block);
  const junk = bytesOf(block, 'junk');

  async function begin(blocks) {
    const store = await setUp();
    const [first, second] = await Promise.all([store.startNode(), store.startNode()]);
    const exts = new Exts(first.url, '큰 파일+#1.bin', bytes);
    await exts.prepare();
    for (let count = 0; count < blocks; count++) {
      exts.url = [second, first][count % 2].url;
      await exts.block(block);
    }
    expect(exts.offset).toBe(blocks * block);
    exts.url = second.url;
    return { store, first, second, exts };
  }

  async function stallOn(node, store, exts) {
    const before = await store.tempBytes();
    const size = await store.tempSize();
    const stalled = stall(node.url, exts.blockBody(block, { bytes: junk }), stalledAt);
    await eventually(
      async () =>
        (await store.tempSize()) > size || String(await store.tempBytes()) !== String(before),
    );
    return stalled;
  }

  async function expectSaved(store, node, exts, reply) {
    expect(reply).toMatchObject({ status: 200, text: exts.name });
    const download = await request(`${node.origin}/download?key=${encodeURIComponent(exts.name)}`);
    expect(sha(download.bytes)).toBe(sha(bytes));
    expect(await store.saved()).toEqual([exts.name]);
    await eventually(async () => expect(await store.tempBytes()).toEqual([]));
  }

  it('takes blocks in turn, and replays the receipt on either', async () => {
    const { store, first, second, exts } = await begin(3);
    await exts.fork().block(block);
    await expectSaved(store, first, exts, await exts.fork({ url: first.url }).block(block));
    expect([first.handled, second.handled]).toEqual([[], [exts.name]]);
  });

  it.each([0, 2])(
    'resumes after kill -9 of both with %i blocks held, with no secret set',
    async (blocks) => {
      const { store, first, second, exts } = await begin(blocks);
      await stallOn(first, store, exts);
      await Promise.all([first.kill(), second.kill()]);
      const restarted = await store.startNode();
      exts.url = restarted.url;
      await exts.prepare();
      expect(exts.offset).toBe(blocks * block);
      await expectSaved(store, restarted, exts, await exts.finish(Math.floor(block * 0.7)));
    },
  );

  it('cuts off a request that has stalled in the other process', async () => {
    const { store, first, second, exts } = await begin(1);
    const stalled = await stallOn(first, store, exts);
    await exts.block(block);
    expect(await stalled.reply).toMatchObject({ status: 409 });
    await expectSaved(store, second, exts, await exts.finish(block));
  });

  describe.each(['went on', 'finished'])('after the upload %s elsewhere', (when) => {
    it.each(['a stalled request', 'a frozen process'])(
      '%s wakes and does no harm',
      async (what) => {
        const { store, first, second, exts } = await begin(1);
        const stalled = await stallOn(first, store, exts);
        const isFrozen = what === 'a frozen process';
        if (isFrozen) first.freeze();
        const woken = isFrozen ? stalled.wake() : undefined;
        await exts.prepare();
        await (when === 'finished' ? exts.finish(block) : exts.block(block));
        first.thaw();
        // The server may break the connection of a request that it has cut off.
        expect([409, 0]).toContain((await (woken ?? stalled.wake())).status);
        await expectSaved(store, second, exts, await exts.upload(block));
        expect([...first.handled, ...second.handled]).toHaveLength(1);
      },
    );
  });

  async function holdInHandler() {
    const begun = await begin(3);
    const { first, exts } = begun;
    const held = exts
      .fork({ url: first.url, headers: { 'x-hold': 'before' } })
      .block(block)
      .catch(() => ({ status: 0 }));
    await eventually(() => first.handled.length === 1);
    return { ...begun, held };
  }

  it('waits for a handler that runs longer than a lease', async () => {
    const { store, first, second, exts, held } = await holdInHandler();
    const retry = exts.upload(block);
    await sleep(pastLeaseMs());
    first.releaseHandler();
    await expectSaved(store, second, exts, await retry);
    expect([(await held).status, second.handled]).toEqual([200, []]);
  }, 60_000);

  it('takes over from a handler that froze, which then saves no second copy', async () => {
    const { store, first, second, exts, held } = await holdInHandler();
    first.freeze();
    await exts.prepare();
    expect(exts.offset).toBe(bytes.length);
    const reply = await exts.finish(block);
    first.thaw();
    first.releaseHandler();
    expect((await held).status).toBe(409);
    await expectSaved(store, second, exts, reply);
  }, 60_000);
}
