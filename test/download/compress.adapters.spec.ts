import { once } from 'node:events';
import fs from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  Catch,
  Controller,
  ForbiddenException,
  Get,
  Global,
  Injectable,
  Module,
  Post,
  Req,
  Res,
  SetMetadata,
  UseGuards,
  VersioningType,
} from '@nestjs/common';
import { APP_FILTER, APP_GUARD, APP_INTERCEPTOR, Reflector } from '@nestjs/core';
import { Test } from '@nestjs/testing';
import { timeout } from 'rxjs';
import { CompressService, DextUploadModule } from '../../lib/index.js';
import { ADAPTER, createAdapter, rawOf } from '../support/adapters.js';
import { startApp } from '../support/app.js';
import {
  bytesOf,
  cleanUp,
  defer,
  eventually,
  MiB,
  openFilesUnder,
  scratch,
  sha,
  writeTree,
} from '../support/files.js';
import { askForZip, post, request, startDownload } from '../support/http.js';
import { readZip, zipTexts } from '../support/zip.js';

afterEach(cleanUp);

const LARGE = { 'large.jpg': bytesOf(48 * MiB), 'small.txt': 'x' };

async function startWith(files, compress = {}, extras = {}) {
  const app = await startApp({ compress: { resolve: (keys) => keys, ...compress } }, extras);
  writeTree(app.dir, files);
  return { ...app, linkTo: async (...keys) => (await askForZip(app.zipUrl, keys)).text };
}

it('has no route without the option', async () => {
  const app = await startApp();
  expect([(await askForZip(app.zipUrl, ['a'])).status, (await request(app.zipUrl)).status]).toEqual(
    [404, 404],
  );
});

it('answers with a link that works until one download completes', async () => {
  const files = { 'a,b 100%+.txt': 'one', '문서/가.txt': 'two' };
  const seen = [];
  const app = await startWith(files, {
    resolve: (keys, req) => (seen.push(keys, req.headers.user), keys),
    filename: () => '묶음',
  });
  const reply = await askForZip(app.zipUrl, Object.keys(files), { user: 'kim' });
  expect(reply).toMatchObject({ status: 200, type: 'text/plain; charset=utf-8' });
  expect(reply.text).toMatch(new RegExp(`^${app.zipUrl}\\?compresskey=[\\w-]{32}$`));
  expect(seen).toEqual([Object.keys(files), 'kim']);

  expect((await request(reply.text, { method: 'HEAD' })).status).toBe(200);
  const zip = await request(reply.text);
  expect(zip.headers).toMatchObject({
    'content-type': 'application/zip',
    'content-disposition': expect.stringContaining(encodeURIComponent('묶음.zip')),
  });
  expect(zipTexts(zip.bytes)).toEqual({ 'a,b 100%+.txt': 'one', '가.txt': 'two' });
  expect([(await request(reply.text)).status, (await request(app.zipUrl)).status]).toEqual([
    404, 404,
  ]);
  await eventually(() => expect(app.leftovers()).toEqual([]));
});

it("answers X5's POST with text, although the module has jsonErrors", async () => {
  const app = await startApp({ jsonErrors: true, compress: { resolve: (keys) => keys } });
  expect(await askForZip(app.zipUrl, ['missing'])).toMatchObject({
    status: 404,
    type: 'text/plain; charset=utf-8',
  });
});

it('lets a link expire', async () => {
  const link = await (await startWith({ a: '' }, { linkTtlMs: 50 })).linkTo('a');
  await sleep(80);
  expect(await request(link)).toMatchObject({
    status: 404,
    text: expect.stringContaining('expired'),
  });
});

it.each([
  ['DEXTUploadX5_VIndexes=a,missing.txt', 404, 'missing.txt'],
  ['DEXTUploadX5_VIndexes=../a', 404, 'not found'],
  ['DEXTUploadX5_VIndexes=.tmp', 404, 'not found'],
  ['DEXTUploadX5_VIndexes=private', 403, 'Not yours'],
  ['DEXTUploadX5_VIndexes=', 400, 'is empty'],
  ['DEXTUploadX5_VIndexes=%25zz', 400, 'percent escape'],
  ['other=1', 400, 'must be sent'],
  ['DEXTUploadX5_VIndexes=a,a,a', 413, 'at most 2'],
  ['DEXTUploadX5_VIndexes=a,dir', 413, 'at most 2'],
])('refuses %s with %i', async (body, status, cause) => {
  const resolve = (keys) =>
    keys[0] === 'private' ? Promise.reject(new ForbiddenException('Not yours')) : keys;
  const app = await startWith({ a: '', 'dir/1': '', 'dir/2': '' }, { resolve, maxEntries: 2 });
  const reply = await post(app.zipUrl, body, {
    'content-type': 'application/x-www-form-urlencoded',
  });
  expect(reply).toMatchObject({
    status,
    type: 'text/plain; charset=utf-8',
    text: expect.stringContaining(cause),
  });
});

describe('a large POST', () => {
  const vindexes = Array.from({ length: 10_000 }, (_, id) => `첨부 파일/2026년/보고서 ${id}.hwp`);
  const compress = { resolve: (keys) => (String(keys) === String(vindexes) ? ['a'] : ['wrong']) };

  it('takes 10,000 vindexes, but not an endless body, and leaves the limit of other routes alone', async () => {
    const app = await startWith({ a: '' }, compress, { configure: (nest) => nest.enableCors() });
    expect((await askForZip(app.zipUrl, vindexes)).status).toBe(200);
    expect(await askForZip(app.zipUrl, ['x'.repeat(17 * MiB)])).toMatchObject({
      status: 413,
      text: expect.stringContaining('16 MiB'),
      headers: { 'access-control-allow-origin': '*' },
    });
    // Fastify's own limit is 1 MiB, and the others' 100 KiB.
    const pastOwnLimit = ADAPTER === 'fastify' ? vindexes : vindexes.slice(0, 2000);
    expect((await askForZip(app.url, pastOwnLimit)).status).toBe(413);
  });

  it('gets through in a testing module too', async () => {
    const uploadDir = scratch();
    writeTree(uploadDir, { a: '' });
    const module = await Test.createTestingModule({
      imports: [DextUploadModule.forRoot({ uploadDir, compress })],
    }).compile();
    const nest = module.createNestApplication(await createAdapter());
    await nest.listen(0, '127.0.0.1');
    defer(() => nest.close());
    expect((await askForZip(`${await nest.getUrl()}/dext/compress`, vindexes)).status).toBe(200);
  });
});

describe('the link', () => {
  @Controller('own')
  class Own {
    constructor(private readonly zips: CompressService) {}

    @Post()
    link(@Req() req) {
      return this.zips.createLink([{ key: 'a', name: 'own' }], req);
    }

    @Get()
    redeem(@Res() res) {
      return this.zips.sendLink(res);
    }

    @Get('now')
    now(@Res() res) {
      return this.zips.send(res, ['a'], { filename: 'now.zip' });
    }
  }

  it.each([
    [
      'a prefix and URI versioning',
      '/api/v2',
      '/api/v2',
      (nest) =>
        nest
          .setGlobalPrefix('api')
          .enableVersioning({ type: VersioningType.URI, defaultVersion: '2' }),
    ],
    [
      'header versioning',
      '',
      '',
      (nest) =>
        nest.enableVersioning({ type: VersioningType.HEADER, header: 'v', defaultVersion: '2' }),
    ],
    ['a prefix with a parameter', '/acme', '/acme', (nest) => nest.setGlobalPrefix(':tenant')],
    [
      'a prefix that excludes it',
      '',
      '/api',
      (nest) => nest.setGlobalPrefix('api', { exclude: ['zips'] }),
    ],
  ])('is right under %s, also from a route of the app', async (_, base, ownBase, configure) => {
    const app = await startWith({ a: 'x' }, { path: '/zips' }, { configure, controllers: [Own] });
    const link = (await askForZip(`${app.origin}${base}/zips`, ['a'])).text;
    expect(link).toContain(`${app.origin}${base}/zips?`);
    expect(zipTexts((await request(link)).bytes)).toEqual({ a: 'x' });
    const own = (await askForZip(`${app.origin}${ownBase}/own`, [], { v: '2' })).text;
    expect(zipTexts((await request(own)).bytes)).toEqual({ own: 'x' });
  });

  it('takes a path of its own as given, with no prefix added', async () => {
    const configure = (nest) => nest.setGlobalPrefix('api');
    const download = async (_service, res) =>
      rawOf(res).end(
        await app.zips.createLink(['a'], res.request ?? res.req, { path: '/api/own' }),
      );
    const app = await startWith({ a: 'x' }, {}, { configure, download, controllers: [Own] });
    const link = (await request(`${app.origin}/api/download`)).text;
    expect([new URL(link).pathname, zipTexts((await request(link)).bytes)]).toEqual([
      '/api/own',
      { a: 'x' },
    ]);
  });

  it('follows a proxy only if it is trusted, and publicUrl before all', async () => {
    const proxied = { 'x-forwarded-proto': 'https', 'x-forwarded-host': 'files.example:8443' };
    const linkOf = async (compress, adapterOptions?) => {
      const app = await startWith({ a: '' }, compress, { adapterOptions });
      return (await askForZip(app.zipUrl, ['a'], proxied)).text.split('?')[0];
    };
    expect(await linkOf({})).toMatch(/^http:\/\/127/);
    expect(await linkOf({}, { trustProxy: 'loopback' })).toBe(
      'https://files.example:8443/dext/compress',
    );
    expect(await linkOf({ publicUrl: 'https://cdn.example/app/' })).toBe(
      'https://cdn.example/app/dext/compress',
    );
  });

  it("can be served by the app's own routes, without the option", async () => {
    const app = await startApp({}, { controllers: [Own] });
    writeTree(app.dir, { a: 'x' });
    const link = (await askForZip(`${app.origin}/own`, [])).text;
    expect(zipTexts((await request(link)).bytes)).toEqual({ own: 'x' });
    expect(zipTexts((await request(`${app.origin}/own/now`)).bytes)).toEqual({ a: 'x' });
  });
});

it.each([
  ['forRoot', (options) => DextUploadModule.forRoot(options)],
  ['forRootAsync', (options) => DextUploadModule.forRootAsync({ useFactory: async () => options })],
])('takes guards and metadata through decorators, with %s', async (_, module) => {
  @Injectable()
  class Users {
    isAdmin = (name) => name === 'admin';
  }
  @Global()
  @Module({
    providers: [{ provide: Users, useFactory: () => sleep(20, new Users()) }],
    exports: [Users],
  })
  class UsersModule {}
  @Injectable()
  class AdminGuard {
    constructor(private readonly users: Users) {}
    canActivate = (context) => this.users.isAdmin(context.getArgs()[0].headers.authorization);
  }
  const loginGuard = {
    canActivate: (context) =>
      !!(
        new Reflector().get('public', context.getHandler()) ??
        context.getArgs()[0].headers.authorization
      ),
  };
  const decorators = { post: [UseGuards(AdminGuard)], get: [SetMetadata('public', true)] };
  const app = await startWith(
    { a: 'x' },
    { decorators },
    { module, imports: [UsersModule], providers: [{ provide: APP_GUARD, useValue: loginGuard }] },
  );
  expect((await askForZip(app.zipUrl, ['a'], { authorization: 'guest' })).status).toBe(403);
  const link = (await askForZip(app.zipUrl, ['a'], { authorization: 'admin' })).text;
  expect(zipTexts((await request(link)).bytes)).toEqual({ a: 'x' });
});

it('names entries safely and apart, and keeps trees', async () => {
  const app = await startWith({ a: 'x', 'top/sub/f': 'y', 'top/back\\slash': 'z' });
  fs.mkdirSync(`${app.dir}/top/empty`);
  fs.symlinkSync(scratch(), `${app.dir}/top/outside`);
  const names = [
    'Doc.TXT',
    'doc.txt',
    'doc (1).txt',
    '../../C:\\aux.txt',
    '/한글'.normalize('NFD'),
    'what?.',
    'TOP',
  ];
  const zip = await buffer(
    app.zips.zip([
      'top',
      ...names.map((name) => ({ key: 'a', name })),
      { key: 'top/sub', name: 'Top/Sub' },
    ]),
  );
  expect(Object.keys(zipTexts(zip)).sort()).toEqual(
    [
      'top/back_slash',
      'top/empty/',
      'top/sub/f',
      'Doc.TXT',
      'doc (1).txt',
      'doc (1) (1).txt',
      'C_/_aux.txt',
      '한글',
      'what_',
      'TOP (1)',
      'top/sub/f (1)',
    ].sort(),
  );
  await expect(buffer(app.zips.zip(['missing']))).rejects.toMatchObject({ code: 'FILE_NOT_FOUND' });
});

it('deflates what gains by it, whatever its name, and also within a file', async () => {
  const text = (size) => Buffer.alloc(size, '가나다 abc\n');
  const files = {
    'export.pdf': text(MiB + 1),
    'long.bin': bytesOf(9 * MiB),
    'mixed.tar': Buffer.concat([bytesOf(2 * MiB), text(3 * MiB), bytesOf(MiB)]),
    'noise.txt': bytesOf(3 * MiB),
    'photo.jpg': Buffer.concat([Buffer.alloc(30_000), bytesOf(2 * MiB)]),
    'small.xlsx': text(300),
  };
  const app = await startWith(files);
  const entries = readZip(await buffer(app.zips.zip(['.'])));
  expect(entries.map(({ bytes }) => sha(bytes))).toEqual(Object.values(files).map(sha));
  expect(
    entries.map(({ isStored, packedSize, bytes }) => [
      isStored,
      Math.round((2 * packedSize) / bytes.length) / 2,
    ]),
  ).toEqual([
    [false, 0],
    [false, 1],
    [false, 0.5],
    [true, 1],
    [true, 1],
    [false, 0],
  ]);
});

it('keeps every byte while its memory is used again, also for a client that pauses', async () => {
  // Lines that recur out of step with the slices, so that each slice leans on the one before.
  const text = (size, seed) => Buffer.alloc(size, bytesOf(5003, seed).toString('hex'));
  const files = Object.fromEntries(
    Array.from({ length: 12 }, (_, id) => {
      const size = (id % 5) * MiB + 200_000 * (id + 1);
      return [`${10 + id}.bin`, id % 3 ? bytesOf(size, id) : text(size + 4 * MiB, id)];
    }),
  );
  const app = await startWith(files);
  const chunks = [];
  for await (const chunk of await startDownload(await app.linkTo('.'))) {
    if (chunks.push(chunk) % 40 === 1) await sleep(20);
  }
  const entries = readZip(Buffer.concat(chunks));
  expect(entries.map(({ bytes }) => sha(bytes))).toEqual(Object.values(files).map(sha));
});

describe('an entry with a root', () => {
  async function startWithRoots() {
    const outside = scratch();
    writeTree(outside, { 'a.txt': 'outside', 'dir/b.txt': 'b', 'in/c.txt': 'c' });
    const resolve = (keys) => [
      ...keys.map((key) => ({ key, root: outside })),
      { key: 'a.txt', root: 'sub', name: 'sub.txt' },
      { key: 'a.txt', name: 'plain.txt' },
    ];
    return { outside, app: await startWith({ 'a.txt': 'saved', 'sub/a.txt': 'sub' }, { resolve }) };
  }

  it('is found there, also through a link', async () => {
    const { app } = await startWithRoots();
    const link = await app.linkTo('a.txt', 'dir');
    expect(zipTexts((await request(link)).bytes)).toEqual({
      'a.txt': 'outside',
      'dir/b.txt': 'b',
      'sub.txt': 'sub',
      'plain.txt': 'saved',
    });
  });

  it('is stored without a key, which a node of format 1 would look up among the saved files', async () => {
    const { app } = await startWithRoots();
    await app.linkTo('a.txt');
    const record = app.leftovers().find((name) => name.endsWith('.json'));
    const { version, entries } = JSON.parse(app.read(`.tmp/${record}`));
    expect([version, entries.map(({ key }) => key)]).toEqual([2, [undefined, undefined, 'a.txt']]);
  });

  it('cannot leave it, nor reach temporary storage', async () => {
    const { app, outside } = await startWithRoots();
    writeTree(app.dir, { '.tmp/held': 'x' });
    fs.symlinkSync(`${outside}/a.txt`, `${outside}/in/link`);
    for (const entry of [
      { key: '../a.txt', root: `${outside}/in` },
      { key: 'link', root: `${outside}/in` },
      { key: 'a.txt', root: 'sub/..' },
      { key: 'held', root: `${app.dir}/.tmp` },
    ]) {
      await expect(buffer(app.zips.zip([entry]))).rejects.toMatchObject({ code: 'FILE_NOT_FOUND' });
    }
  });

  it('cannot come from a vindex, a field or the query', async () => {
    const root = scratch();
    writeTree(root, { a: 'outside' });
    const app = await startWith({ a: 'saved' });
    expect((await askForZip(app.zipUrl, [JSON.stringify({ key: 'a', root })])).status).toBe(404);
    const type = { 'content-type': 'application/json' };
    const asJson = JSON.stringify({ DEXTUploadX5_VIndexes: [{ key: 'a', root }] });
    expect((await post(app.zipUrl, asJson, type)).status).toBe(400);
    const withField = JSON.stringify({ DEXTUploadX5_VIndexes: 'a', root });
    const link = (await post(`${app.zipUrl}?root=${root}`, withField, type)).text;
    expect(zipTexts((await request(`${link}&root=${root}`)).bytes)).toEqual({ a: 'saved' });
  });
});

it('follows preconditions without using the link up', async () => {
  const app = await startWith({ a: 'x' });
  const link = await app.linkTo('a');
  const statusOf = async (headers) => (await request(link, { headers })).status;
  expect(await statusOf({ 'if-match': '"a"' })).toBe(412);
  expect(await statusOf({ 'if-none-match': '*' })).toBe(304);
  fs.rmSync(`${app.dir}/a`);
  expect(await statusOf({ 'if-match': '"a"' })).toBe(404);
  writeTree(app.dir, { a: 'x' });
  const date = new Date(0).toUTCString();
  expect(await statusOf({ 'if-match': '*', 'if-modified-since': date, range: 'bytes=1-' })).toBe(
    200,
  );
});

it('opens one source at a time, waits for a slow client, and stops when it leaves', async () => {
  const files = Object.fromEntries(
    Array.from({ length: 200 }, (_, id) => [`${id}.jpg`, bytesOf(MiB / 4)]),
  );
  const app = await startWith(files, { maxConcurrent: 1 });
  const link = await app.linkTo('.');
  const download = await startDownload(link);
  for (let count = 0; count < 50; count++) {
    expect(openFilesUnder(app.dir).length).toBeLessThanOrEqual(1);
    await sleep(10);
  }
  // The first is still being built, since its client reads nothing.
  expect(await request(link)).toMatchObject({
    status: 503,
    text: expect.stringContaining('limit of 1 zips'),
  });
  expect(app.tempBytes()).toEqual([]);

  download.destroy();
  await eventually(() => expect(openFilesUnder(app.dir)).toEqual([]));
  await eventually(async () => expect(readZip((await request(link)).bytes)).toHaveLength(200));
  expect(app.errors).toEqual([]);
});

it.each([
  ['disappears', (dir) => fs.rmSync(`${dir}/small.txt`)],
  ['shrinks', (dir) => fs.truncateSync(`${dir}/large.jpg`)],
])('breaks the connection if a source %s, and keeps the link', async (_, damage) => {
  const app = await startWith(LARGE);
  const link = await app.linkTo(...Object.keys(LARGE));
  const download = await startDownload(link);
  damage(app.dir);
  await expect(download.toArray()).rejects.toThrow();
  await eventually(() => expect(openFilesUnder(app.dir)).toEqual([]));
  writeTree(app.dir, LARGE);
  expect(readZip((await request(link)).bytes).map(({ name }) => name)).toEqual(app.saved());
});

it('keeps the link of a zip that was dropped while it lay in the socket buffers', async () => {
  const app = await startWith({ 'a.jpg': bytesOf(MiB) });
  const link = await app.linkTo('a.jpg');
  const download = await startDownload(link);
  await sleep(200);
  download.destroy();
  expect([(await request(link)).status, (await request(link)).status]).toEqual([200, 404]);
});

it('takes the slot and the file back from a zip that nobody reads', async () => {
  const app = await startWith(LARGE, { maxConcurrent: 1, idleTimeoutMs: 300 });
  const abandoned = app.zips.zip(['.']);
  await once(abandoned, 'readable');
  await eventually(() => expect(openFilesUnder(app.dir)).toEqual([]));
  expect(readZip(await buffer(app.zips.zip(['small.txt'])))).toHaveLength(1);
  await expect(buffer(abandoned)).rejects.toThrow('unread');
});

it('outlasts a timeout interceptor, and lets no filter end a zip early', async () => {
  const limit = { intercept: (_context, next) => next.handle().pipe(timeout(500)) };
  @Catch()
  class EndsReply {
    catch = (_error, host) => rawOf(host.switchToHttp().getResponse()).end();
  }
  const app = await startWith(
    LARGE,
    {},
    {
      providers: [
        { provide: APP_INTERCEPTOR, useValue: limit },
        { provide: APP_FILTER, useClass: EndsReply },
      ],
      download: (_service, res) => app.zips.send(res, ['.']),
    },
  );
  const [linked, own] = [
    await startDownload(await app.linkTo('.')),
    await startDownload(app.downloadUrl('')),
  ];
  await sleep(800);
  expect(readZip(await buffer(linked))).toHaveLength(2);
  await expect(buffer(own)).rejects.toThrow();
});
