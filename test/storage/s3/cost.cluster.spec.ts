import { bytesOf, cleanUp, eventually, KiB, latch, MiB, sha } from '../../support/files.js';
import { request } from '../../support/http.js';
import { Exts, SENDERS } from '../../support/x5.js';
import { appOn, redisState } from '../../support/on-s3.js';
import { useS3 } from '../../support/servers.js';

const s3 = useS3();
afterEach(cleanUp);

describe.each([
  ['Redis', () => redisState(), 0],
  ['disk', () => undefined, 2],
])('with state in %s', (_, newState, markerCalls) => {
  /** The calls from the first byte until nothing temporary is left. */
  async function callsFor(send, bytes, options = {}) {
    const app = await appOn(s3, { state: await newState(), ...options });
    expect((await send(app.url, bytes)).text).toBe('a');
    await eventually(async () => expect(await app.tempBytes()).toEqual([]));
    const calls = app.proxy.operations();
    expect(sha((await request(app.downloadUrl('a'))).bytes)).toBe(sha(bytes));
    return calls;
  }
  const asForm = (url, bytes) => SENDERS.form(url, 'a', bytes);

  it('takes 2 calls for a file under memoryThreshold', async () => {
    const calls = await callsFor(asForm, bytesOf(10 * KiB), { memoryThreshold: 64 * KiB });
    expect(calls).toEqual(['HeadObject', 'PutObject']);
  });

  it(`takes ${4 + markerCalls} calls for a small file otherwise`, async () => {
    expect(await callsFor(asForm, bytesOf(10 * KiB))).toHaveLength(4 + markerCalls);
  });

  it.each([
    [60, 10],
    [350, 1],
  ])(
    'takes at most %i calls for 100 MiB in blocks of %i MiB',
    async (most, block) => {
      const asBlocks = (url, bytes) => new Exts(url, 'a', bytes).upload(block * MiB);
      const calls = await callsFor(asBlocks, bytesOf(100 * MiB));
      expect(calls.length).toBeLessThanOrEqual(most);
    },
    180_000,
  );
});

it('sends the parts of a form four at a time, on connections that it keeps', async () => {
  const fourAreOut = latch();
  let [running, most] = [0, 0];
  const count = async (call, next) => {
    if (call.operation !== 'UploadPart') return next();
    most = Math.max(most, ++running);
    if (running === 4) fourAreOut.open();
    await fourAreOut;
    return next().finally(() => running--);
  };
  const app = await appOn(s3, { layers: [count] });
  const bytes = bytesOf(60 * MiB);
  await SENDERS.form(app.url, 'a', bytes);
  const puts = app.proxy.calls.filter(({ operation }) => operation === 'UploadPart');
  expect([most, puts.length, puts.filter(({ headers }) => headers.expect)]).toEqual([4, 12, []]);
  expect(new Set(puts.map(({ connection }) => connection)).size).toBeLessThanOrEqual(4);
  expect(sha((await request(app.downloadUrl('a'))).bytes)).toBe(sha(bytes));
}, 90_000);
