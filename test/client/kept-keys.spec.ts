import { BadRequestException } from '@nestjs/common';
import { upload, Uploader } from '../../lib/client/index.js';
import { startApp } from '../support/app.js';
import { memoryStore, startRelay } from '../support/client.js';
import { bytesOf, cleanUp, eventually, KiB, sha } from '../support/files.js';

afterEach(cleanUp);

const BYTES = bytesOf(30 * KiB);
const fileNamed = (name) => new File([BYTES], name, { lastModified: 1 });
const FILE = fileNamed('a.bin');

describe('a small file', () => {
  it('takes one request, whose size beforeUpload knows, and keeps its key first', async () => {
    const sizes = [];
    const app = await startApp({ beforeUpload: ({ size }) => void sizes.push(size) });
    const { keys, keyStore } = memoryStore();
    let kept;
    const front = await startRelay(
      (call) => ((kept = [...keys.values()]), call.forward(app.origin)),
    );
    expect(await upload(FILE, { url: front.url, keyStore }).done).toEqual(['a.bin']);
    expect([front.types(), sizes, keys.size]).toEqual([['attaching'], [BYTES.length], 0]);
    expect(kept).toEqual([front.seen[0].key]);
  });

  it.each([
    ['a retry', 1],
    ['a reload', 0],
  ])('runs no handler twice after a lost reply and %s', async (_what, retries) => {
    const app = await startApp();
    const front = await startRelay(({ forward, swallow, res }, index) =>
      index === 0 ? swallow(app.origin).then(() => res.destroy()) : forward(app.origin),
    );
    const options = { url: front.url, ...memoryStore(), retries, retryDelayMs: 5 };
    const replies = await upload(FILE, options).done.catch(() => upload(FILE, options).done);
    expect([replies, app.calls.length, app.saved()]).toEqual([['a.bin'], 1, ['a.bin']]);
  });
});

describe('a cancel with an expired token', () => {
  /** Cancels after two blocks, in a quota that holds one file. */
  async function startCancelled() {
    const app = await startApp({ owner: () => 'kim', quota: () => 40 * KiB });
    let token = 'first';
    const front = await startRelay(({ req, res, forward }, index) => {
      if (index < 3 || req.headers.authorization === 'renewed') return forward(app.origin);
      task.cancel();
      res.writeHead(401).end();
    });
    const { keys, keyStore } = memoryStore();
    const headers = () => ({ authorization: token });
    const options = { url: front.url, keyStore, blockSize: 10 * KiB, headers };
    const task = upload(FILE, options);
    await expect(task.done).rejects.toMatchObject({ code: 'CANCELLED' });
    await eventually(() => keys.size === 1);
    token = 'renewed';
    return { app, keys, options };
  }

  it.each(['a.bin', 'b.bin'])('is made up for before %s is sent', async (name) => {
    const { app, keys, options } = await startCancelled();
    expect(await upload(fileNamed(name), options).done).toEqual([name]);
    await eventually(() => app.tempBytes().length === 0);
    expect([keys.size, sha(app.read(name))]).toEqual([0, sha(BYTES)]);
  });
});

describe("a file's name in the key store", () => {
  const refuse = () => Promise.reject(new BadRequestException());
  it.each([
    ['the rules', { deniedExtensions: ['bin'] }, {}, 415],
    ['beforeUpload', { beforeUpload: refuse }, {}, 400],
    ['afterUpload', { afterUpload: refuse }, {}, 400],
    ['the handler', {}, { handler: refuse }, 400],
  ])('goes once %s refused the file', async (_who, rules, extras, status) => {
    const app = await startApp(rules, extras);
    const { keys, keyStore } = memoryStore();
    for (const blockSize of [10 * KiB, 100 * KiB]) {
      const { done } = upload(FILE, { url: app.url, keyStore, blockSize, fields: { post: 1 } });
      await expect(done).rejects.toMatchObject({ status });
      expect([...keys.keys()]).toEqual([]);
    }
    await eventually(() => app.tempBytes().length === 0);
  });

  it.each([401, 403])("stays after a guard's %i, with the bytes", async (status) => {
    const app = await startApp();
    const front = await startRelay(({ res, forward }, index) =>
      index === 3 ? res.writeHead(status).end() : forward(app.origin),
    );
    const { keys, keyStore } = memoryStore();
    const uploader = new Uploader({ url: front.url, keyStore, blockSize: 10 * KiB });
    uploader.add(FILE);
    expect([(await uploader.settled())[0].failure.status, keys.size]).toEqual([status, 1]);
    uploader.retry();
    await uploader.settled();
    expect([front.seen.length, sha(app.read('a.bin'))]).toEqual([4 + 2, sha(BYTES)]);
  });
});
