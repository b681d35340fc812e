import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { bytesOf, defer, eventually, KiB, MiB, scratch, sha, storeAt } from '../support/files.js';
import { askForZip, freePort, request, stall } from '../support/http.js';
import { useShortLeases } from '../support/lease.js';
import { startNode } from '../support/node.js';
import { Exts, SENDERS } from '../support/x5.js';
import { zipTexts } from '../support/zip.js';
import { takeoverSuite } from './exts-takeover.js';
import { tusTakeoverSuite } from './tus-takeover.js';

const OUTAGES: [string, (controls) => any[]][] = [
  ['the state store is killed', ({ state }) => [state.kill, state.start]],
  ['the state store is frozen', ({ state }) => [state.freeze, state.thaw]],
  ['S3 refuses connections', ({ proxy }) => [proxy.close, proxy.open]],
  ['S3 is frozen', ({ proxy }) => [proxy.freeze, proxy.thaw]],
];

const download = (node, key, headers = {}) =>
  request(`${node.origin}/download?key=${encodeURIComponent(key)}`, { headers });

/**
 * What must hold for two nodes that share only S3 and a state server, which `startState` gives as
 * `startStateServer` does. `isFull` adds what is the same for every such server.
 */
export function twoNodeSuite(s3, startState, { isFull = false } = {}) {
  async function cluster(options = {}) {
    const [state, bucket] = await Promise.all([startState(), s3.newBucket()]);
    const uploadDir = `${scratch()}/unused`;
    const start = (more = {}) =>
      startNode({ uploadDir, s3: bucket.settings, ...state.settings, ...options, ...more });
    return {
      ...bucket,
      state,
      uploadDir,
      startNode: start,
      startTwo: () => Promise.all([start(), start()]),
    };
  }

  async function sharedFolder() {
    const [store, { settings }] = [storeAt(scratch()), await startState()];
    const start = (more = {}) => startNode({ uploadDir: store.dir, ...settings, ...more });
    return { ...store, startNode: start };
  }

  describe('takeovers', () => {
    useShortLeases();
    describe('on a shared folder', () => takeoverSuite(sharedFolder, 64 * KiB));
    if (isFull) {
      describe('on S3', () => takeoverSuite(cluster, 7 * MiB, 6 * MiB));
      describe('by tus on S3', () => tusTakeoverSuite(cluster, 3 * MiB));
    } else describe('by tus on a shared folder', () => tusTakeoverSuite(sharedFolder, 64 * KiB));
  });

  it('applies rules, and serves on one node what another took, with no disk', async () => {
    const store = await cluster({ signature: 'absenceOrSame', limits: { fileSize: 6 * MiB } });
    const [first, second] = await store.startTwo();
    for (const send of Object.values(SENDERS)) {
      expect((await send(first.url, 'fake.jpg', 'text')).status).toBe(415);
      expect((await send(first.url, 'large', bytesOf(7 * MiB))).status).toBe(413);
      expect(
        (await send(first.url, 'real.jpg', fs.readFileSync('test/fixtures/real/image.jpg'))).status,
      ).toBe(200);
    }
    await SENDERS.EXTS(first.url, 'empty', '');
    const key = (await SENDERS.form(first.url, '가 나+#%.txt', '0123456789')).text;
    expect(await download(second, key, { range: 'bytes=2-4' })).toMatchObject({
      status: 206,
      text: '234',
    });

    const link = (await askForZip(`${first.origin}/dext/compress`, [key, 'empty'])).text;
    expect(zipTexts((await request(link.replace(first.origin, second.origin))).bytes)).toEqual({
      [key]: '0123456789',
      empty: '',
    });
    expect((await request(link)).status).toBe(404);
    expect(await store.saved()).toEqual(['empty', 'real (1).jpg', 'real (2).jpg', 'real.jpg', key]);
    expect([await store.tempBytes(), fs.existsSync(store.uploadDir)]).toEqual([[], false]);
  });

  it('runs the sample by environment variables', async () => {
    const [state, bucket, port] = await Promise.all([startState(), s3.newBucket(''), freePort()]);
    const env = {
      ...process.env,
      PORT: `${port}`,
      S3_BUCKET: bucket.settings.bucket,
      S3_ENDPOINT: `http://127.0.0.1:${bucket.settings.port}`,
      AWS_REGION: 'us-east-1',
      AWS_ACCESS_KEY_ID: 'test',
      AWS_SECRET_ACCESS_KEY: 'testsecret',
      AWS_EC2_METADATA_DISABLED: 'true',
      ...state.environment,
    };
    const sample = spawn(process.execPath, ['.build/sample/main.js'], {
      env,
      stdio: ['ignore', 'ignore', 'inherit'],
    });
    defer(() => (sample.kill(), once(sample, 'exit')));
    await eventually(() => request(`http://127.0.0.1:${port}`), 30_000);
    await SENDERS.EXTS(`http://127.0.0.1:${port}/upload`, 'a.txt', 'data');
    const receipts = (await state.recordNames('dext_state')).filter((each) =>
      /upload\W+\w{32}/.test(each),
    );
    expect([await bucket.saved(), receipts.length]).toEqual([['a.txt'], 1]);
  }, 60_000);

  it('gives each file its own name when two nodes race', async () => {
    const store = await cluster();
    const nodes = await store.startTwo();
    const replies = await Promise.all(
      Array.from({ length: 40 }, (_, id) => SENDERS.form(nodes[id % 2].url, 'same.txt', `${id}`)),
    );
    const contents = await Promise.all(
      replies.map(async ({ text }) => (await download(nodes[0], text)).text),
    );
    expect([contents, await store.tempBytes()]).toEqual([replies.map((_, id) => `${id}`), []]);
  });

  it.each(OUTAGES.filter(([what]) => isFull || !what.startsWith('S3')))(
    'answers 503 within seconds while %s, and resumes afterwards',
    async (_, controls) => {
      const store = await cluster();
      const proxy = await s3.newProxy();
      const node = await store.startNode({ s3: { ...store.settings, port: proxy.port } });
      const [stop, restart] = controls({ ...store, proxy });
      const bytes = bytesOf(13 * MiB);
      const exts = new Exts(node.url, 'a.bin', bytes);
      await exts.prepare();
      await exts.block(6 * MiB);
      const body = exts.blockBody(6 * MiB);
      const underWay = stall(node.url, body, MiB);
      await sleep(300);

      await stop();
      try {
        for (const send of [() => underWay.wake(), () => exts.block(6 * MiB)]) {
          const start = performance.now();
          expect(await send()).toMatchObject({
            status: 503,
            text: expect.stringContaining('unavailable'),
          });
          expect(performance.now() - start).toBeLessThan(8000);
        }
      } finally {
        await restart();
      }
      await eventually(async () => (await exts.prepare()).status === 200);
      expect(exts.offset).toBeGreaterThanOrEqual(6 * MiB);
      expect((await exts.finish(6 * MiB)).text).toBe('a.bin');
      expect(sha((await download(node, 'a.bin')).bytes)).toBe(sha(bytes));
    },
    60_000,
  );

  it('records the receipt of a file saved while the state store was failing, once it is back', async () => {
    const store = await cluster();
    const [first, second] = await store.startTwo();
    const exts = new Exts(first.url, 'a', Buffer.from('data'));
    await exts.prepare();
    const reply = exts.fork({ headers: { 'x-hold': 'after' } }).block(9);
    await eventually(async () => (await store.saved()).length === 1);
    await store.state.kill();
    first.releaseHandler();
    expect((await reply).text).toBe('a');
    await store.state.start();
    await eventually(async () => (await exts.fork({ url: second.url }).upload(9)).text === 'a');
    expect([await store.saved(), second.handled]).toEqual([['a'], []]);
  });

  it('agrees on a secret again after the state store has lost everything', async () => {
    const store = await cluster();
    const old = await store.startNode();
    await SENDERS.EXTS(old.url, 'before', 'data');
    await store.state.wipe();
    const fresh = await store.startNode();
    const exts = new Exts(fresh.url, 'after', Buffer.from('data'));
    await exts.prepare();
    expect((await exts.fork({ url: old.url }).block(9)).text).toBe('after');
  });

  it('empties the bucket and the state store of an abandoned upload', async () => {
    const store = await cluster({ expireAfterMs: 1500 });
    const [first] = await store.startTwo();
    const exts = new Exts(first.url, 'a', bytesOf(30 * MiB));
    await exts.prepare();
    await exts.block(21 * MiB);
    await exts.block(MiB);
    expect(await store.multiparts()).toHaveLength(1);
    await first.kill();
    await eventually(async () => expect(await store.tempBytes()).toEqual([]));
    const keys = await store.state.recordNames();
    expect(keys.filter((key) => !key.includes('secret'))).toEqual([]);
  });
}
