import { once } from 'node:events';
import { Readable } from 'node:stream';
import { gunzipSync } from 'node:zlib';
import { Controller, Get, Req, StreamableFile } from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import express from 'express';
import { createDEXTUploadX5Handler } from '../../lib/express/index.js';
import { ADAPTER } from '../support/adapters.js';
import { saveAll, startApp } from '../support/app.js';
import { fail, postJson, stageAll, WIRES } from '../support/board.js';
import { cleanUp, defer, eventually, scratch, storeAt, writeTree } from '../support/files.js';
import { askForZip, request } from '../support/http.js';
import { usualMiddleware } from '../support/middleware.js';
import { Tus } from '../support/tus.js';
import { Exts, SENDERS } from '../support/x5.js';
import { zipTexts } from '../support/zip.js';

// Large enough to need many writes, and of a type that is compressed.
const text = Array.from({ length: 30_000 }, (_, index) => `line ${index}\n`).join('');
const bytes = Buffer.from(text);
const GZIP = { 'accept-encoding': 'gzip' };

const bodyOf = ({ headers, bytes }) =>
  String(headers['content-encoding'] === 'gzip' ? gunzipSync(bytes) : bytes);

const RULES = {
  tus: true,
  rollback: true,
  deniedExtensions: ['exe'],
  owner: (req) => req.session.user,
  fileFields: { upload: {}, DEXTUploadX5_FileData: {}, attachments: { tickets: true } },
};

async function handler(files, _body, req) {
  if (req.session.user !== 'kim') fail();
  // A session that has changed is saved, and one that has not is only touched.
  if (files[0].size % 2) req.session.lastUpload = files[0].originalName;
  if (req.headers['x-stage']) return stageAll(files);
  const keys = await saveAll(files);
  if (req.headers['x-stream'])
    return new StreamableFile(Readable.from(keys), { type: 'text/plain' });
  return req.headers['x-fail'] ? fail() : keys;
}

@Controller()
class LoginController {
  @Get('login')
  logIn(@Req() req) {
    req.session.user = 'kim';
  }
}

function startNest(extras, options = {}) {
  const resolve = (keys, req) => (req.session.user === 'kim' ? keys : fail());
  return startApp(
    { ...RULES, compress: { resolve }, links: true, ...options },
    { handler, controllers: [LoginController], ...extras },
  );
}

export function startBehind(middleware, adapter) {
  if (adapter !== 'fastify')
    return startNest({
      adapter,
      configure: (nest) => middleware.forExpress().forEach((m) => nest.use(m)),
    });
  const { fastifyOptions, registerWithFastify } = middleware;
  return startNest({ adapter, adapterOptions: fastifyOptions, configure: registerWithFastify });
}

async function runEach(list, context) {
  const [req, res] = context.getArgs();
  for (const each of list) await new Promise((next) => each(req, res, next));
}

export function startInGuard(middleware, adapter) {
  const list = middleware.forExpress();
  const canActivate = (context) => runEach(list, context).then(() => true);
  return startNest({ adapter, providers: [{ provide: APP_GUARD, useValue: { canActivate } }] });
}

/** Compression and the session wrap a response that the module has wrapped already. */
export function startInInterceptor(middleware, adapter) {
  const list = middleware.forExpress();
  const late = list.splice(-2);
  const intercept = (context, next) => runEach(late, context).then(() => next.handle());
  const configure = (nest) => {
    list.forEach((each) => nest.use(each));
    nest.useGlobalInterceptors({ intercept });
  };
  return startNest({ adapter, configure }, { owner: (req) => req.headers.cookie });
}

export async function startExpress(middleware) {
  const store = storeAt(scratch());
  const upload = createDEXTUploadX5Handler({
    ...RULES,
    uploadDir: store.dir,
    fsync: false,
    async onComplete({ files, req, res }) {
      const result = await handler(files, req.body, req);
      if (typeof result === 'string') res.send(result);
      else result.getStream().pipe(res.type('text'));
    },
  });
  const server = express()
    .use(...middleware.forExpress(), express.json())
    .get('/login', (req, res) => res.json(new LoginController().logIn(req)))
    .use('/upload', upload)
    .use((error, _req, res, next) => (res.headersSent ? next(error) : res.status(500).end()))
    .listen(0, '127.0.0.1');
  await once(server, 'listening');
  defer(() => server.close().closeAllConnections());
  const origin = `http://127.0.0.1:${(server.address() as any).port}`;
  return { ...store, origin, url: `${origin}/upload`, errors: [] };
}

/** Every wire and download, on a site that `start` makes with the usual middleware. */
export function middlewareSuite(start, adapter = ADAPTER) {
  const middleware = usualMiddleware();
  let app, user;

  afterAll(cleanUp);
  beforeAll(async () => {
    app = await start(middleware, adapter);
    const { headers } = await request(`${app.origin}/login`);
    user = { cookie: headers['set-cookie'][0].split(';')[0] };
    writeTree(app.dir, { 'stored.txt': text, 'empty.txt': '' });
  });
  beforeEach(() => void (middleware.logged.length = app.errors.length = 0));

  /** Helmet's headers are on each reply, and the log has its true status and no complaint. */
  async function expectReplies(replies, statuses) {
    expect(replies.map(({ status }) => status)).toEqual(statuses);
    for (const { headers } of replies) expect(headers['x-frame-options']).toBe('SAMEORIGIN');
    const ends = () => middleware.logged.filter(({ res }) => res).map(({ res }) => res.statusCode);
    await eventually(() => expect(ends()).toEqual(expect.arrayContaining(statuses)));
    if (statuses.includes(500)) return;
    const complaints = middleware.logged.filter(({ level }) => level > 30);
    expect([complaints, app.errors]).toEqual([[], []]);
  }

  describe.each(Object.entries(WIRES))('by %s', (wire, send) => {
    it('saves a file, and refuses one', async () => {
      const replies = [
        await send(app.url, wire, bytes, user),
        await send(app.url, `${wire} odd`, 'odd', user),
        await send(app.url, 'a.exe', bytes, user),
      ];
      await expectReplies(replies, [200, 200, 415]);
      expect([replies[0].text, replies[1].text]).toEqual([wire, `${wire} odd`]);
      expect(app.read(wire).equals(bytes)).toBe(true);
    });

    it('undoes the save of a handler that fails', async () => {
      await expectReplies([await send(app.url, 'failed', 'data', { ...user, 'x-fail': 1 })], [500]);
      expect(app.saved()).not.toContain('failed');
    });

    it('stages a file, whose ticket works once', async () => {
      const staged = await send(app.url, `${wire} staged`, 'data', { ...user, 'x-stage': 1 });
      const use = () => postJson(app.url, { attachments: [staged.text] }, { ...user, ...GZIP });
      const replies = [staged, await use(), await use()];
      await expectReplies(replies, [200, 200, 400]);
      expect(bodyOf(replies[1])).toBe(`${wire} staged`);
    });
  });

  describe.each([
    ['text', {}],
    ['stream', { 'x-stream': 1 }],
  ])("keeps the handler's %s", (kind, how) => {
    it('for a repeated last block, compressed or not', async () => {
      const exts = new Exts(app.url, `EXTS ${kind}`, bytes, { headers: { ...user, ...how } });
      await exts.prepare();
      const last = (accepts) => exts.fork({ headers: { ...exts.headers, ...accepts } }).finish(1e9);
      const replies = [await last(GZIP), await last({}), await last(GZIP)];
      await expectReplies(replies, [200, 200, 200]);
      expect(replies[0].headers['content-encoding']).toBe('gzip');
      expect(replies.map(bodyOf)).toEqual(Array(3).fill(exts.name));
    });

    it('for a GET of the tus upload', async () => {
      const settings = { headers: { ...user, ...how }, metadata: { field: 'upload' } };
      const tus = new Tus(app.url, `tus ${kind}`, bytes, settings);
      const replies = [await tus.create(), await tus.patch(100, GZIP), await tus.head(GZIP)];
      replies.push(await tus.patch(Infinity, GZIP), await tus.send('GET'));
      await expectReplies(replies, [201, 204, 200, 200, 200]);
      expect(replies.slice(3).map(bodyOf)).toEqual([tus.name, tus.name]);
    });
  });

  it('takes tus methods that come as POST, and keeps others from the upload', async () => {
    const tus = new Tus(app.url, 'java', bytes, { headers: user, metadata: { field: 'upload' } });
    const as = (method, headers = {}, body?) =>
      tus.send('POST', { 'x-http-method-override': method, ...headers }, body);
    const part = bytes.subarray(0, 100);
    const replies = [await tus.create(), await as('PATCH', tus.patchHeaders(part), part)];
    expect(tus.offset).toBe(100);
    replies.push(await tus.fork({ headers: {} }).head(), await as('DELETE'), await tus.head());
    await expectReplies(replies, [201, 204, 404, 204, 404]);
  });

  if (start === startExpress) return;

  it('serves a download: whole, in part, unchanged, empty and missing', async () => {
    const get = (key, headers = {}, method = 'GET') =>
      request(app.downloadUrl(key), { method, headers: { ...user, ...GZIP, ...headers } });
    const whole = await get('stored.txt');
    const replies = [
      whole,
      await get('stored.txt', { range: 'bytes=5-100004' }),
      await get('stored.txt', { 'if-none-match': whole.headers.etag }),
      await get('stored.txt', {}, 'HEAD'),
      await get('empty.txt'),
      await get('missing.txt'),
    ];
    await expectReplies(replies, [200, 206, 304, 200, 200, 404]);
    // A range counts the bytes as they are sent, so it must not be compressed.
    expect([bodyOf(whole) === text, replies[1].text === text.slice(5, 100_005)]).toEqual([
      true,
      true,
    ]);
  });

  it.each([GZIP, {}])('removes a file once it has been downloaded with %j', async (accepts) => {
    await SENDERS.form(app.url, 'once.txt', text, user);
    const url = app.downloadUrl('once.txt', { removeAfter: true });
    expect(bodyOf(await request(url, { headers: { ...user, ...accepts } }))).toHaveLength(
      text.length,
    );
    await eventually(() => !app.saved().includes('once.txt'));
  });

  it('serves a file by a link, whole and in part', async () => {
    const link = new URL(await app.downloads.createLink('stored.txt'), app.origin);
    const follow = (headers) => request(link, { headers: { ...user, ...GZIP, ...headers } });
    const replies = [await follow({}), await follow({ range: 'bytes=0-3' })];
    await expectReplies(replies, [200, 206]);
    expect([bodyOf(replies[0]) === text, replies[1].text]).toEqual([true, 'line']);
  });

  it('gives a link to a zip, which works once', async () => {
    const headers = { ...user, ...GZIP };
    const link = await askForZip(app.zipUrl, ['stored.txt'], headers);
    const follow = () => request(bodyOf(link), { headers });
    const replies = [
      link,
      await follow(),
      await follow(),
      await askForZip(app.zipUrl, [], headers),
    ];
    await expectReplies(replies, [200, 200, 404, 400]);
    expect(zipTexts(replies[1].bytes)['stored.txt'] === text).toBe(true);
  });
}
