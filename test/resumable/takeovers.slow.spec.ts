import { setTimeout as sleep } from 'node:timers/promises';
import { bytesOf, cleanUp, eventually, KiB, scratch, sha, storeAt } from '../support/files.js';
import { stall } from '../support/http.js';
import { useShortLeases } from '../support/lease.js';
import { startNode } from '../support/node.js';
import { tusTakeoverSuite } from '../contracts/tus-takeover.js';
import { Tus } from '../support/tus.js';
import { Exts } from '../support/x5.js';

afterEach(cleanUp);

describe('tus with two processes on one folder', () => {
  useShortLeases();
  tusTakeoverSuite(() => {
    const store = storeAt(scratch());
    return { ...store, startNode: (options) => startNode({ uploadDir: store.dir, ...options }) };
  }, 64 * KiB);
});

// This one runs on the real times of a lease.
it('keeps an upload whose wait for a dead lease is broken off again and again', async () => {
  const store = storeAt(scratch());
  const options = { uploadDir: store.dir, tus: true, expireAfterMs: 2000 };
  const [dying, node] = await Promise.all([startNode(options), startNode(options)]);
  const bytes = bytesOf(KiB);
  const [exts, tus] = [new Exts(dying.url, 'exts', bytes), new Tus(dying.url, 'tus', bytes)];
  const sendLast = (headers = {}) => {
    const body = exts.blockBody(KiB);
    return [stall(exts.url, body, body.length, headers), tus.stall(KiB - tus.offset, KiB, headers)];
  };
  await Promise.all([exts.prepare(), tus.create()]);
  sendLast({ 'x-hold': 'before' });
  await eventually(() => dying.handled.length === 2);
  await dying.kill();

  // Each wait ends before the 5 seconds of a lease, and together they outlast the record's 12.
  exts.url = tus.url = node.url;
  for (let tries = 0; tries < 8; tries++) {
    await Promise.all([exts.prepare(), tus.head()]);
    expect([exts.offset, tus.offset]).toEqual([KiB, KiB - 1]);
    const waiting = sendLast();
    await sleep(2000);
    for (const request of waiting) request.cut();
  }
  expect(node.handled).toEqual([]);
  const replies = await Promise.all([exts.block(KiB), tus.patch()]);
  expect(replies.map(({ text }) => sha(store.read(text)))).toEqual([sha(bytes), sha(bytes)]);
}, 120_000);
