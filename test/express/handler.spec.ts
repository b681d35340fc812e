import { once } from 'node:events';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import express5 from 'express';
import express4 from 'express4';
import { createDEXTUploadX5Handler } from '../../lib/express/index.js';
import { bytesOf, cleanUp, defer, scratch, sha, storeAt } from '../support/files.js';
import { field, form, post, request } from '../support/http.js';
import { Tus } from '../support/tus.js';
import { Exts, itemParts, orafForm, SENDERS } from '../support/x5.js';

afterEach(cleanUp);

describe.each([
  ['4.18', express4],
  ['5', express5],
])('on Express %s', (_, express) => {
  async function start(options = {}) {
    const store = storeAt(scratch());
    const server = express()
      .engine('txt', (_file, _options, done) => done(null, ''))
      .set('views', 'test/fixtures')
      .post('/upload', createDEXTUploadX5Handler({ uploadDir: store.dir, ...options }))
      .use((error, _req, res, next) =>
        res.headersSent ? next(error) : res.status(500).send(`caught ${error.message}`),
      )
      .listen(0, '127.0.0.1');
    await once(server, 'listening');
    defer(() => server.close());
    return { ...store, url: `http://127.0.0.1:${server.address().port}/upload` };
  }

  it("gives onComplete the files and every field, X5's included", async () => {
    const calls = [];
    const app = await start({ onComplete: (upload) => calls.push(upload) });
    await post(
      app.url,
      orafForm([
        { name: 'a', id: '1' },
        { name: 'b', id: '2' },
      ]),
    );
    await post(app.url, form(field('only', 'text')));
    const [{ req, file, files, exts }, empty] = calls;
    expect([
      files.map((item) => item.originalName),
      file === files[0],
      req.files === files,
      exts,
    ]).toEqual([['a', 'b'], true, true, undefined]);
    expect(req.body).toMatchObject({
      DEXTUploadX5_AuthKey: 'not-a-real-licence',
      DEXTUploadX5_UniqueId: ['1', '2'],
    });
    expect([empty.file, empty.files, empty.req.body]).toEqual([null, [], { only: 'text' }]);
  });

  it('runs onComplete once for an EXTS file, and replays its reply', async () => {
    const calls = [];
    const app = await start({
      secret: 'shared',
      async onComplete({ res, file, exts }) {
        calls.push({ exts, hasMeta: fs.existsSync(file.metaPath) });
        res.send((await file.save()).name);
      },
    });
    const bytes = bytesOf(2500);
    const exts = new Exts(app.url, '<b>.bin', bytes);
    const replies = [await exts.upload(1000), await exts.block(1000)];
    expect(replies).toMatchObject(
      Array(2).fill({ status: 200, type: 'text/plain; charset=utf-8', text: '_b_.bin' }),
    );
    expect(calls).toMatchObject([
      {
        hasMeta: true,
        exts: {
          key: exts.key,
          action: { type: 'attaching', name: '<b>.bin', size: 2500, modified: 1766188800000 },
          meta: { size: 2500, offset: 2500 },
        },
      },
    ]);
    expect([sha(app.read('_b_.bin')), app.tempBytes()]).toEqual([sha(bytes), []]);
  });

  it.each(Object.entries(SENDERS))(
    'answers %s with an empty 200 if nothing else is sent',
    async (_, send) => {
      for (const app of [await start(), await start({ onComplete() {} })]) {
        expect(await send(app.url, 'a', 'data')).toMatchObject({
          status: 200,
          type: 'text/plain; charset=utf-8',
          text: '',
        });
        expect(app.tempBytes()).toEqual([]);
      }
    },
  );

  it.each([
    ['a chained save', ({ file, res }) => void file.save().then(({ name }) => res.send(name)), 'a'],
    ['sendFile', async ({ file, res }) => res.sendFile((await file.save()).savedPath), 'data'],
    [
      'render',
      ({ res }) => res.render('view.txt', () => setTimeout(() => res.send('page'), 20)),
      'page',
    ],
    ['a timer, too late', ({ res }) => void setTimeout(() => res.status(500).json({}), 20), ''],
  ])('copes with a reply from %s', async (_, onComplete, text) => {
    const app = await start({ onComplete });
    for (const send of [SENDERS.form, SENDERS.EXTS]) {
      expect(await send(app.url, 'a', 'data')).toMatchObject({ status: 200, text });
      await sleep(50);
      fs.rmSync(`${app.dir}/a`, { force: true });
    }
  });

  it('applies the rules, and passes errors of the app on', async () => {
    const app = await start({
      deniedExtensions: ['exe'],
      multer: { limits: { fileSize: 4 } },
      onComplete: () => Promise.reject(new Error('mine')),
    });
    expect(await SENDERS.EXTS(app.url, 'a.exe', '')).toMatchObject({
      status: 415,
      text: expect.stringContaining('a.exe'),
    });
    const tooLarge = await post(app.url, form(itemParts({ name: 'a', bytes: '12345' })), {
      accept: 'application/json',
    });
    expect(JSON.parse(tooLarge.text)).toMatchObject({ statusCode: 413, code: 'FILE_TOO_LARGE' });
    expect(await SENDERS.form(app.url, 'a', 'x')).toMatchObject({
      status: 500,
      text: 'caught mine',
    });
    expect(app.leftovers()).toEqual([]);
  });

  it("takes tus under `use`, and leaves the app's own routes on and under that path alone", async () => {
    const onComplete = ({ res, files }) => res.send(`${files.length} file`);
    const handler = createDEXTUploadX5Handler({ uploadDir: scratch(), tus: true, onComplete });
    const server = express()
      .use('/upload', handler)
      .use((_req, res) => res.send('own'))
      .listen(0, '127.0.0.1');
    await once(server, 'listening');
    defer(() => server.close());
    const url = `http://127.0.0.1:${server.address().port}/upload`;
    const replies = [
      await new Tus(url, 'a', Buffer.from('data')).upload(),
      await SENDERS.form(url, 'a', 'data'),
      await request(url),
      await request(url, { method: 'DELETE' }),
      await request(`${url}/7`, { method: 'PATCH' }),
    ];
    expect(replies.map(({ text }) => text)).toEqual(['1 file', '1 file', 'own', 'own', 'own']);
  });
});

it('names a wrong option', () => {
  expect(() => createDEXTUploadX5Handler({ onComplete: 1 } as any)).toThrow(
    'onComplete must be a function',
  );
});
