import { upload, Uploader } from '../../lib/client/index.js';
import { memoryStore, startRelay } from '../support/client.js';
import { bytesOf, cleanUp, eventually, KiB, MiB, scratch, sha, storeAt } from '../support/files.js';
import { startNode } from '../support/node.js';
import { buildLastRelease } from '../support/release.js';

afterEach(cleanUp);

let build;
beforeAll(() => void (build = buildLastRelease()), 300_000);

const BYTES = bytesOf(20 * KiB);
const fileNamed = (name, bytes = BYTES) => new File([bytes], name, { lastModified: 1 });
const FILE = fileNamed('a');
const loseReply = ({ swallow, res }, node) => swallow(node.origin).then(() => res.destroy());

async function startOld() {
  const store = storeAt(scratch());
  const options = { uploadDir: store.dir, fsync: false };
  return { ...store, options, old: await startNode(options, { build }) };
}

describe('against 0.3', () => {
  it('falls back to preparing, and remembers that', async () => {
    const { old, read } = await startOld();
    const front = await startRelay(({ forward }) => forward(old.origin));
    const { done } = upload([FILE, fileNamed('b')], { url: front.url, retries: 0 });
    expect([await done, old.handled]).toEqual([[...'ab'], [...'ab']]);
    const ownKeys = front.seen.filter(({ type, key }) => type === 'attaching' && /^new-/.test(key));
    expect([ownKeys.length, sha(read('b'))]).toEqual([1, sha(BYTES)]);
  });

  it("sends small, large and empty files with Uploader's defaults, and forms", async () => {
    const { old, read } = await startOld();
    const large = bytesOf(7 * MiB);
    const uploader = new Uploader({ url: old.url, retries: 0 });
    uploader.add([fileNamed('large', large), FILE, new File([], 'empty')]);
    expect((await uploader.settled()).map(({ reply }) => reply)).toEqual(['large', 'a', 'empty']);
    expect(sha(read('large'))).toBe(sha(large));

    const { url } = await startRelay(({ forward }) => forward(old.origin));
    expect(await upload(fileNamed('form'), { url, mode: 'OROF' }).done).toEqual(['form']);
  });

  it('goes on after a first try whose outcome is unknown', async () => {
    const { old } = await startOld();
    const { url } = await startRelay((call, index) =>
      index === 0 ? loseReply(call, old) : call.forward(old.origin),
    );
    expect(await upload(FILE, { url, retries: 1, retryDelayMs: 5 }).done).toEqual(['a']);
    expect(old.handled).toEqual(['a']);
  });

  it.each([
    ['the same fields', 'A', ['a']],
    ['other fields', 'B', ['a', 'a (1)']],
  ])('after a lost reply, runs the handler as %s need', async (_what, post, saved) => {
    const site = await startOld();
    let isLost = false;
    const { url } = await startRelay((call) => {
      if (isLost || !call.isLast) return call.forward(site.old.origin);
      isLost = true;
      return loseReply(call, site.old);
    });
    const { keys, keyStore } = memoryStore();
    const send = (fields) =>
      upload(FILE, { url, keyStore, fields, retries: 0, blockSize: 10 * KiB });
    await expect(send({ post: 'A' }).done).rejects.toThrow('connection failed');
    expect(await send({ post }).done).toEqual([saved.at(-1)]);
    expect([site.saved(), keys.size]).toEqual([saved, 0]);
  });

  it("does not take a proxy's own 200 for the handler's", async () => {
    const { old } = await startOld();
    const { url } = await startRelay(({ isLast, res, forward }) =>
      isLast ? res.end('Please log in.') : forward(old.origin),
    );
    const { done } = upload(FILE, { url, blockSize: 10 * KiB, retries: 1, retryDelayMs: 5 });
    await expect(done).rejects.toMatchObject({ code: 'REPLY_UNCONFIRMED' });
  });

  it('outwaits a slow handler', async () => {
    const { old } = await startOld();
    const front = await startRelay(({ forward }) => forward(old.origin));
    const options = { blockSize: 10 * KiB, stallTimeoutMs: 400, retries: 1, retryDelayMs: 5 };
    const { done } = upload(FILE, { url: front.url, headers: { 'x-hold': 'before' }, ...options });
    await eventually(() => front.seen.filter(({ isLast }) => isLast).length > 3, 20_000);
    old.releaseHandler();
    expect([await done, old.handled]).toEqual([['a'], ['a']]);
  });
});

describe('against 0.3 beside a new server', () => {
  it.each([
    ['a retry', 1],
    ['a reload', 0],
  ])("runs no handler twice after the new one's lost reply and %s", async (_what, retries) => {
    const site = await startOld();
    const fresh = await startNode(site.options);
    const { url } = await startRelay((call, index) =>
      index === 0 ? loseReply(call, fresh) : call.forward((index === 4 ? fresh : site.old).origin),
    );
    const options = { url, ...memoryStore(), retries, retryDelayMs: 5 };
    const replies = await upload(FILE, options).done.catch((failure) =>
      retries ? Promise.reject(failure) : upload(FILE, options).done,
    );
    expect([replies, site.saved(), site.old.handled]).toEqual([['a'], ['a'], []]);
  });

  it.each(['EXTS', 'OROF'])('saves each file once by %s, taking turns', async (mode: any) => {
    const site = await startOld();
    const nodes = [await startNode(site.options), site.old];
    const { url } = await startRelay(({ forward }, index) => forward(nodes[index % 2].origin));
    const names = [...'abcde'];
    const files = names.map((name) => fileNamed(name));
    expect(await upload(files, { url, mode, retries: 0 }).done).toEqual(names);
    expect(site.saved()).toEqual(names);
  });
});
