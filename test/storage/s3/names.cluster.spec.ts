import { text } from 'node:stream/consumers';
import { digestId, randomId } from '../../../lib/common/ids.js';
import { cleanUp, eventually, latch } from '../../support/files.js';
import { file, form, post, request } from '../../support/http.js';
import { refusal } from '../../support/s3-proxy.js';
import { Exts, SENDERS } from '../../support/x5.js';
import { appOn, bytesAsSource, named, redisState, storageOn } from '../../support/on-s3.js';
import { ignoresConditions, PROVIDERS } from '../../support/s3-providers.js';
import { useS3 } from '../../support/servers.js';

const s3 = useS3();
afterEach(cleanUp);

const textAt = async (app, key) => (await request(app.downloadUrl(key))).text;
const hold = (storage, bytes, id = randomId()) =>
  storage.writeTemp(id, 1, bytesAsSource(bytes), 99);

it.each(Object.keys(PROVIDERS))('keeps three files of one name on %s', async (provider) => {
  const app = await appOn(s3, { layers: PROVIDERS[provider](), state: await redisState() });
  const contents = ['1', '2', '3'];
  const reply = await post(app.url, form(contents.map((bytes) => file('f', 'image.jpg', bytes))));
  const keys = reply.text.split('\n');
  expect(keys.toSorted()).toEqual(['image (1).jpg', 'image (2).jpg', 'image.jpg']);
  expect(await Promise.all(keys.map((key) => textAt(app, key)))).toEqual(contents);
  expect(app.proxy.calls.filter(({ status }) => status === 429)).toEqual([]);
});

it.each([
  ['share only Redis, and If-None-Match is ignored', [ignoresConditions], () => redisState()],
  ['share only the bucket, and If-None-Match works on PUT', [], () => undefined],
])('keeps all files when two servers %s', async (_, layers, newState) => {
  const [store, state] = [await s3.newBucket(), await newState()];
  const apps = await Promise.all(
    [0, 1].map(() => appOn(s3, { layers, state, storage: { store } })),
  );
  const replies = await Promise.all(
    Array.from({ length: 20 }, (_, id) => SENDERS.form(apps[id % 2].url, `${id >> 1}`, `${id}`)),
  );
  expect(await Promise.all(replies.map((reply) => textAt(apps[0], reply.text)))).toEqual(
    replies.map((_, id) => `${id}`),
  );
});

describe('a claimant that stops', () => {
  /** Two servers where If-None-Match is ignored. The first stalls once S3 gets `operation`. */
  async function stallAt(operation) {
    const [store, state] = [await s3.newBucket(), await redisState()];
    const [isStalled, wake] = [latch(), latch()];
    const stall = async (call, next) => {
      if (call.operation !== operation) return next();
      const early = operation === 'HeadObject' && (await next());
      isStalled.open();
      await wake;
      return early || next();
    };
    const { storage: slow } = await storageOn(s3, [stall, ignoresConditions], { store });
    const { storage: quick } = await storageOn(s3, [ignoresConditions], { store });
    for (const storage of [slow, quick]) storage.useState(state);
    const id = randomId();
    const holdFile = () => hold(slow, 'slow', id);
    const saving = slow.publish(await holdFile(), 4, named('a'));
    await isStalled;
    const { bucket, prefix } = store.settings;
    const claim = () => state.read('name', digestId(`s3://${bucket}/${prefix}a`));
    const contents = (...saved) =>
      Promise.all(
        saved.map(async ({ key, savedPath }) => [key, await text(quick.read(savedPath))]),
      );
    return { state, quick, holdFile, claim, contents, finish: () => (wake.open(), saving) };
  }

  it('before its write loses the name after a minute, and then takes another', async () => {
    const { state, quick, contents, finish } = await stallAt('HeadObject');
    await state.sweep('name', Date.now() + 61_000);
    const saved = await quick.publish(Buffer.from('quick'), 5, named('a'));
    expect(await contents(saved, await finish())).toEqual([
      ['a', 'quick'],
      ['a (1)', 'slow'],
    ]);
  });

  it('in its write keeps the name, and overwrites nothing when it wakes', async () => {
    const { state, quick, claim, contents, finish } = await stallAt('CopyObject');
    await state.sweep('name', Date.now() + 23 * 3_600_000);
    const saved = await quick.publish(Buffer.from('quick'), 5, named('a'));
    expect(await contents(saved, await finish())).toEqual([
      ['a (1)', 'quick'],
      ['a', 'slow'],
    ]);
    expect(await claim()).toBeUndefined();
  });

  it('passes the name to a retry of the same file, and to no other', async () => {
    const { quick, holdFile, contents, finish } = await stallAt('CopyObject');
    const retried = await quick.publish(await holdFile(), 4, named('a'));
    // So that the stalled copy still finds its source.
    await holdFile();
    await quick.tree().remove('a');
    const other = await quick.publish(Buffer.from('other'), 5, named('a'));
    await finish();
    expect([retried.key, ...(await contents(other))]).toEqual(['a', ['a (1)', 'other']]);
  });
});

it('spares a file that another program puts there between the look and the write', async () => {
  const store = await s3.newBucket();
  const other = await storageOn(s3, [], { store });
  const intrude = async (call, next) => {
    if (call.operation === 'PutObject' && call.key.endsWith('/a'))
      await other.storage.publish(Buffer.from('theirs'), 6, named('a', { overwrite: true }));
    return next();
  };
  const { storage } = await storageOn(s3, [intrude], { store });
  const { key, savedPath } = await storage.publish(Buffer.from('ours'), 4, named('a'));
  expect([key, await text(storage.read(savedPath.replace(' (1)', '')))]).toEqual([
    'a (1)',
    'theirs',
  ]);
});

describe('a save that meets a fault', () => {
  const onCopy = (fault) => (call, next) =>
    call.operation === 'CopyObject' ? fault(next) : next();
  const RESET = { cutAt: 0 };

  it.each([{}, { overwrite: true }])(
    'succeeds if only the answers were lost: %j',
    async (target) => {
      const handler = async ([item]) => (await item.save(target)).key;
      const app = await appOn(s3, {
        handler,
        layers: [onCopy(async (next) => (await next(), RESET))],
      });
      expect((await SENDERS.form(app.url, 'a', 'x')).text).toBe('a');
      expect([await app.saved(), await app.tempBytes()]).toEqual([['a'], []]);
    },
  );

  it('is not misled by a server that holds If-None-Match against the source', async () => {
    const misapply = (call, next) =>
      call.operation === 'CopyObject' && call.headers['if-none-match']
        ? refusal(412, 'PreconditionFailed')
        : next();
    const app = await appOn(s3, { layers: [misapply] });
    expect([(await SENDERS.form(app.url, 'a', 'x')).text, await app.saved()]).toEqual(['a', ['a']]);
  });

  it('leaves the name free if S3 refused the copy', async () => {
    const app = await appOn(s3, { layers: [onCopy(() => refusal(500, 'InternalError'))] });
    expect((await SENDERS.form(app.url, 'a', 'x')).status).toBe(503);
    app.proxy.layers.length = 0;
    expect((await SENDERS.form(app.url, 'a', 'y')).text).toBe('a');
  });

  it('removes a copy that lands after the failure was reported', async () => {
    let land;
    const layers = [onCopy((next) => ((land = next), RESET))];
    const { storage, saved } = await storageOn(s3, layers);
    await expect(storage.publish(await hold(storage, 'x'), 1, named('a'))).rejects.toMatchObject({
      status: 503,
    });
    expect((await land()).status).toBe(200);
    await eventually(async () => expect(await saved()).toEqual([]), 20_000);
  });

  /** S3 goes down at the first copy, until `mend`. */
  async function withOutage(lands, options = {}) {
    let state = 'up';
    const outage = async (call, next) => {
      if (state === 'up' && call.operation === 'CopyObject') {
        if (lands) await next();
        state = 'down';
      }
      return state === 'down' ? RESET : next();
    };
    return { ...(await appOn(s3, { layers: [outage], ...options })), mend: () => (state = 'back') };
  }

  it("removes a form's copy once S3 is back", async () => {
    const app = await withOutage(true);
    expect([(await SENDERS.form(app.url, 'a', 'x')).status, await app.saved()]).toEqual([
      503,
      ['a'],
    ]);
    app.mend();
    await eventually(async () => expect(await app.saved()).toEqual([]), 20_000);
  });

  it.each([false, true])(
    'keeps the one file of a retry; the first copy landed: %s',
    async (lands) => {
      const app = await withOutage(lands);
      const exts = new Exts(app.url, 'a.txt', Buffer.from('data'));
      expect((await exts.upload(9)).status).toBe(503);
      app.mend();
      const { text: key } = await exts.upload(9);
      expect([await app.saved(), await textAt(app, key)]).toEqual([['a.txt'], 'data']);
      expect(await app.tempBytes()).toEqual([]);
    },
  );

  it('removes its copy although the answer to the claim for that was lost', async () => {
    const state = await redisState();
    const swap = state.swap.bind(state);
    let lostAnswers = 0;
    state.swap = async (kind, id, expected, next) => {
      const stored = await swap(kind, id, expected, next);
      if (next.lease === 'removing' && lostAnswers++ === 0) throw new Error('No answer.');
      return stored;
    };
    const app = await withOutage(true, { state });
    expect((await SENDERS.form(app.url, 'a', 'x')).status).toBe(503);
    app.mend();
    await eventually(async () => expect(await app.saved()).toEqual([]), 20_000);
    expect(lostAnswers).toBeGreaterThan(0);
  });

  it('leaves the copy alone that a retry on another server has made meanwhile', async () => {
    const [store, state, isRefused] = [await s3.newBucket(), await redisState(), latch()];
    const { storage: failing } = await storageOn(s3, [onCopy(() => RESET)], { store });
    const { storage: healthy } = await storageOn(s3, [], { store });
    for (const storage of [failing, healthy]) storage.useState(state);
    const swap = state.swap.bind(state);
    state.swap = async (kind, id, expected, next) => {
      const stored = await swap(kind, id, expected, next);
      if (next.lease === 'removing') isRefused.open(!stored);
      return stored;
    };
    const temp = await hold(healthy, 'x');
    await expect(failing.publish(temp, 1, named('a'))).rejects.toMatchObject({ status: 503 });
    await healthy.publish(temp, 1, named('a'));
    expect([await isRefused, await store.saved()]).toEqual([true, ['a']]);
  });
});

describe('an undo', () => {
  const UNDOABLE = named('a', { isUndoable: true });

  it('that comes late spares the file of the request that took the upload over', async () => {
    const { storage, saved } = await storageOn(s3);
    const temp = await hold(storage, 'x');
    const frozen = await storage.publish(temp, 1, UNDOABLE);
    const { key } = await storage.publish(temp, 1, UNDOABLE);
    await frozen.undo();
    expect(await saved()).toEqual([key]);
  });

  it('that meets an outage is finished once S3 is back', async () => {
    const { storage, proxy, saved } = await storageOn(s3);
    const { undo } = await storage.publish(Buffer.from('x'), 1, UNDOABLE);
    proxy.close();
    await expect(undo()).rejects.toMatchObject({ status: 503 });
    await proxy.open();
    await eventually(async () => expect(await saved()).toEqual([]), 20_000);
  });
});
