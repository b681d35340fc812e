import fs from 'node:fs';
import { saveAll, startApp } from '../support/app.js';
import { useClientPage } from '../support/client-page.js';
import { relay } from '../support/client.js';
import { bytesOf, cleanUp, eventually, KiB, latch, scratch, sha } from '../support/files.js';

const open = useClientPage();
afterEach(cleanUp);

const BYTES = bytesOf(100_000);
const WAYS: [string, object][] = [
  ['one request', {}],
  ['blocks', { blockSize: 40 * KiB }],
  ['OROF', { mode: 'OROF' }],
  ['ORAF', { mode: 'ORAF' }],
];

/** A page with `a.bin` chosen, whose `/upload` leads through `onRequest` to an app. */
async function start({ onRequest = (_call, pass) => pass(), handler = saveAll }: any = {}) {
  const { page, origin, site } = await open();
  const configure = (nest) => nest.enableCors({ origin });
  const app = await startApp({}, { handler, configure });
  const front = relay((call) => onRequest(call, () => call.forward(app.origin)));
  site.post('/upload', front.handle).get('/login', (_req, res) => void res.send('Please log in.'));
  const path = `${scratch()}/a.bin`;
  const choose = (tab = page) => tab.setInputFiles('#file', path);
  fs.writeFileSync(path, BYTES);
  await choose();
  const send = (options = {}, tab = page) =>
    tab.evaluate(uploadInPage, { url: '/upload', retries: 1, retryDelayMs: 5, ...options });
  const keptNames = () => page.evaluate(() => Object.keys(localStorage));
  return { ...app, page, pageOrigin: origin, site, front, path, choose, send, keptNames };
}

/** Gives the replies, or the failure's code, or else its message. */
function uploadInPage(options) {
  const page: any = window;
  const files = page.dropped ?? document.querySelector('input').files;
  return page.client.upload(files, options).done.catch(({ code, message }) => code ?? message);
}

async function expectEveryWay(app, expected, prepare = async () => {}) {
  const results = {};
  for (const [way, options] of WAYS) {
    await prepare();
    results[way] = await app.send(options);
  }
  expect(results).toEqual(Object.fromEntries(WAYS.map(([way]) => [way, expected])));
}

describe('a file that cannot be read', () => {
  const readSize = (page) => page.evaluate(() => document.querySelector('input').files[0].size);
  const edit = (path) => (fs.writeFileSync(path, bytesOf(100_000, 1)), fs.utimesSync(path, 1, 1));

  it.each([
    ['deleted', ({ path }) => fs.rmSync(path)],
    ['renamed', ({ path }) => fs.renameSync(path, `${path}.old`)],
    [
      'deleted after its size was read',
      (app) => readSize(app.page).then(() => fs.rmSync(app.path)),
    ],
    ['edited after its size was read', (app) => readSize(app.page).then(() => edit(app.path))],
  ])('fails, and saves nothing, if it was %s', async (_how, spoil) => {
    const app = await start();
    const prepare = async () => {
      fs.writeFileSync(app.path, BYTES);
      await app.page.setInputFiles('#file', []);
      await app.choose();
      await spoil(app);
    };
    await expectEveryWay(app, 'FILE_UNREADABLE', prepare);
    expect(await app.send({ checksum: true })).toBe('FILE_UNREADABLE');
    expect([app.calls, app.tempBytes(), await app.keptNames()]).toEqual([[], [], []]);
  });

  it('fails if it is edited between blocks, and frees the first ones', async () => {
    const onRequest = ({ type }, pass) => (type === 'attaching' && edit(app.path), pass());
    const app = await start({ onRequest });
    expect(await app.send({ blockSize: 40 * KiB })).toBe('FILE_UNREADABLE');
    expect([app.calls, app.tempBytes(), await app.keptNames()]).toEqual([[], [], []]);
  });

  it('fails if it is a dropped folder', async () => {
    const app = await start();
    await app.page.evaluate(() => {
      document.ondragover = (event) => event.preventDefault();
      document.ondrop = (event) => {
        event.preventDefault();
        (window as any).dropped = [...event.dataTransfer.files];
      };
    });
    const session = await app.page.context().newCDPSession(app.page);
    const data = { items: [], files: [scratch()], dragOperationsMask: 1 };
    for (const type of ['dragEnter', 'dragOver', 'drop'])
      await session.send('Input.dispatchDragEvent', { type, x: 300, y: 300, data });
    await app.page.waitForFunction(() => (window as any).dropped);
    await expectEveryWay(app, 'FILE_UNREADABLE');
    expect(app.calls).toEqual([]);
  });

  it('is not what a truly empty file is', async () => {
    const app = await start({ handler: ([file]) => `${file.size} bytes` });
    fs.writeFileSync(app.path, '');
    await app.page.setInputFiles('#file', []);
    await app.choose();
    await expectEveryWay(app, ['0 bytes']);
  });
});

describe("a reply that is not the handler's", () => {
  it.each([
    ['redirects to a login page', (res) => res.redirect('/login')],
    ['answers 200 itself', (res) => res.send('Please log in.')],
  ])('is no success, from a proxy that %s', async (_how, intercept) => {
    const onRequest = ({ isLast, res }, pass) => (isLast ? intercept(res) : pass());
    const app = await start({ onRequest });
    await expectEveryWay(app, 'REPLY_UNCONFIRMED');
    expect(app.calls).toEqual([]);
  });

  it("is no success, from a proxy that turns the handler's 500 into a page", async () => {
    const onRequest = ({ isLast, swallow, res }, pass) =>
      isLast ? swallow(app.origin).then(() => res.send('Sorry.')) : pass();
    const app = await start({ onRequest, handler: () => Promise.reject(new Error()) });
    await expectEveryWay(app, 'REPLY_UNCONFIRMED');
  });

  it('is tried again, once the proxy lets it through', async () => {
    let count = 0;
    const onRequest = ({ res }, pass) => (count++ ? pass() : res.redirect('/login'));
    const app = await start({ onRequest });
    expect([await app.send(), app.calls.length]).toEqual([['a.bin'], 1]);
  });
});

describe("the handler's own reply", () => {
  it('may be a redirect, also when it is repeated', async () => {
    let isLost = false;
    const onRequest = ({ swallow, res }, pass) =>
      isLost ? pass() : ((isLost = true), swallow(app.origin).then(() => res.status(502).end()));
    const handler = (_files, _body, _req, res) => void res.status(303).location('/thanks');
    const app = await start({ handler, onRequest });
    app.site.get('/thanks', (_req, res) => void res.send('Thanks.'));
    await expectEveryWay(app, ['Thanks.']);
    expect(app.calls).toHaveLength(WAYS.length);
  });

  it('is known from another origin, with no request more', async () => {
    const app = await start();
    const methods = [];
    app.page.on('request', (request) => methods.push(request.method()));
    for (const mode of ['EXTS', 'OROF']) await app.send({ url: app.url, mode });
    expect([app.saved().length, methods]).toEqual([2, ['POST', 'POST']]);
  });

  it('is found under <base href>', async () => {
    const app = await start();
    await app.page.evaluate(() => {
      history.pushState(null, '', '/posts/7/edit');
      document.head.append(Object.assign(document.createElement('base'), { href: '/' }));
    });
    expect([await app.send({ url: 'upload' }), app.front.types()]).toEqual([
      ['a.bin'],
      ['attaching'],
    ]);
  });
});

describe('the same file with other fields', () => {
  const handler = async (files, { post }) => `${post} ${await saveAll(files)}`;

  it.each(WAYS.slice(0, 2))("does not get the first one's lost reply, in %s", async (_, way) => {
    let isLosing = true;
    const onRequest = ({ isLast, swallow, res }, pass) =>
      isLast && isLosing ? swallow(app.origin).then(() => res.status(502).end()) : pass();
    const app = await start({ onRequest, handler });
    expect(await app.send({ ...way, fields: { post: 'A' }, retries: 0 })).toContain('502');
    isLosing = false;
    await app.page.reload();
    await app.choose();
    expect(await app.send({ ...way, fields: { post: 'B' } })).toEqual(['B a (1).bin']);
    expect(await app.keptNames()).toEqual([]);
  });

  it('keeps the bytes of an unfinished upload', async () => {
    let count = 0;
    const onRequest = ({ res }, pass) => (++count === 4 ? res.status(403).end() : pass());
    const app = await start({ onRequest, handler });
    await app.send({ blockSize: 40 * KiB, fields: { post: 'A' } });
    expect(await app.send({ blockSize: 40 * KiB, fields: { post: 'B' } })).toEqual(['B a.bin']);
    expect([count, sha(app.read('a.bin'))]).toEqual([4 + 2, sha(BYTES)]);
  });

  it('is an upload of its own in a second tab', async () => {
    const secondDone = latch();
    let count = 0;
    const onRequest = (_call, pass) => (++count === 3 ? secondDone.then(pass) : pass());
    const app = await start({ onRequest, handler });
    const first = app.send({ blockSize: 40 * KiB, fields: { post: 'A' } });
    await eventually(() => count === 3);
    const tab = await app.page.context().newPage();
    await tab.goto(app.pageOrigin);
    await app.choose(tab);
    const second = await app.send({ blockSize: 40 * KiB, fields: { post: 'B' } }, tab);
    secondDone.open();
    expect([second, await first]).toEqual([['B a.bin'], ['A a (1).bin']]);
    expect(app.saved().map((name) => sha(app.read(name)))).toEqual([sha(BYTES), sha(BYTES)]);
  });
});

it('resumes after a cancel with an expired token and a reload', async () => {
  let count = 0;
  const onRequest = ({ res }, pass) => ([3, 4].includes(++count) ? res.status(401).end() : pass());
  const app = await start({ onRequest });
  await app.page.evaluate(async (blockSize) => {
    const uploader = new (window as any).client.Uploader({ url: '/upload', blockSize });
    uploader.add(document.querySelector('input').files);
    await uploader.settled();
    uploader.cancel();
  }, 40 * KiB);
  await eventually(async () => count === 4 && (await app.keptNames()).length === 1);
  await app.page.reload();
  await app.choose();
  expect([await app.send({ blockSize: 40 * KiB }), count]).toEqual([['a.bin'], 4 + 3]);
  await eventually(() => app.tempBytes().length === 0);
});
