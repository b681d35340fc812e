import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  Catch,
  Controller,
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
import { startWithZips } from '../support/downloads.js';
import { bytesOf, cleanUp, defer, eventually, MiB, scratch, writeTree } from '../support/files.js';
import { askForZip, request, startDownload } from '../support/http.js';
import { readZip, zipTexts } from '../support/zip.js';

afterEach(cleanUp);

const LARGE = { 'large.jpg': bytesOf(48 * MiB), 'small.txt': 'x' };

it('has no route without the option', async () => {
  const app = await startApp();
  expect([(await askForZip(app.zipUrl, ['a'])).status, (await request(app.zipUrl)).status]).toEqual(
    [404, 404],
  );
});

it('answers with a link that works until one download completes', async () => {
  const files = { 'a,b 100%+.txt': 'one', '문서/가.txt': 'two' };
  const seen = [];
  const app = await startWithZips(files, {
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

describe('a large POST', () => {
  const vindexes = Array.from({ length: 10_000 }, (_, id) => `첨부 파일/2026년/보고서 ${id}.hwp`);
  const compress = { resolve: (keys) => (String(keys) === String(vindexes) ? ['a'] : ['wrong']) };

  it('takes 10,000 vindexes, but not an endless body, and leaves the limit of other routes alone', async () => {
    const app = await startWithZips({ a: '' }, compress, {
      configure: (nest) => nest.enableCors(),
    });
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
    const app = await startWithZips(
      { a: 'x' },
      { path: '/zips' },
      { configure, controllers: [Own] },
    );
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
    const app = await startWithZips({ a: 'x' }, {}, { configure, download, controllers: [Own] });
    const link = (await request(`${app.origin}/api/download`)).text;
    expect([new URL(link).pathname, zipTexts((await request(link)).bytes)]).toEqual([
      '/api/own',
      { a: 'x' },
    ]);
  });

  it('follows a proxy only if it is trusted, and publicUrl before all', async () => {
    const proxied = { 'x-forwarded-proto': 'https', 'x-forwarded-host': 'files.example:8443' };
    const linkOf = async (compress, adapterOptions?) => {
      const app = await startWithZips({ a: '' }, compress, { adapterOptions });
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
  const app = await startWithZips(
    { a: 'x' },
    { decorators },
    { module, imports: [UsersModule], providers: [{ provide: APP_GUARD, useValue: loginGuard }] },
  );
  expect((await askForZip(app.zipUrl, ['a'], { authorization: 'guest' })).status).toBe(403);
  const link = (await askForZip(app.zipUrl, ['a'], { authorization: 'admin' })).text;
  expect(zipTexts((await request(link)).bytes)).toEqual({ a: 'x' });
});

it('keeps the link of a zip that was dropped while it lay in the socket buffers', async () => {
  const app = await startWithZips({ 'a.jpg': bytesOf(MiB) });
  const link = await app.linkTo('a.jpg');
  const download = await startDownload(link);
  await sleep(200);
  download.destroy();
  expect([(await request(link)).status, (await request(link)).status]).toEqual([200, 404]);
});

it('outlasts a timeout interceptor, and lets no filter end a zip early', async () => {
  const limit = { intercept: (_context, next) => next.handle().pipe(timeout(500)) };
  @Catch()
  class EndsReply {
    catch = (_error, host) => rawOf(host.switchToHttp().getResponse()).end();
  }
  const app = await startWithZips(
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
  await expect(buffer(own)).rejects.toMatchObject({ code: 'ECONNRESET' });
});
