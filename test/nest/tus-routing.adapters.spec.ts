import {
  All,
  Body,
  Controller,
  Delete,
  HttpException,
  Module,
  Options,
  Param,
  Patch,
  Post,
  Query,
  Req,
  RequestMethod,
  UseGuards,
  Version,
  VersioningType,
} from '@nestjs/common';
import { APP_GUARD, RouterModule } from '@nestjs/core';
import { RouteSchema } from '@nestjs/platform-fastify';
import { DocumentBuilder, SwaggerModule } from '@nestjs/swagger';
import methodOverride from 'method-override';
import { DextUpload, UploadedDextFile } from '../../lib/index.js';
import { ADAPTER } from '../support/adapters.js';
import { startApp } from '../support/app.js';
import { cleanUp } from '../support/files.js';
import { file, form, post, request } from '../support/http.js';
import { BYTES_TYPE, Tus } from '../support/tus.js';

afterEach(cleanUp);

const DATA = Buffer.from('data');
const statusesOf = async (tus, methods) => {
  const statuses = [];
  for (const method of methods) statuses.push((await tus.send(method)).status);
  return statuses;
};

it("keeps the prefix, version, module path, parameters and query, and a proxy's origin", async () => {
  @Controller('boards/:board')
  class Boards {
    @Post('files')
    @Version('2')
    @DextUpload({ tus: true })
    upload(@UploadedDextFile() item, @Param() params, @Query() query) {
      return { ...params, ...query, name: item.originalName };
    }
  }
  @Module({ controllers: [Boards] })
  class BoardsModule {}
  const app = await startApp(
    {},
    {
      imports: [BoardsModule, RouterModule.register([{ path: 'site', module: BoardsModule }])],
      adapterOptions: { trustProxy: 'loopback' },
      configure: (nest) =>
        nest.setGlobalPrefix('api').enableVersioning({ type: VersioningType.URI }),
    },
  );
  const path = `/api/v2/site/boards/${encodeURIComponent('공지')}/files`;
  const headers = { 'x-forwarded-proto': 'https', 'x-forwarded-host': 'files.example:8443' };
  const tus = new Tus(`${app.origin}${path}?draft=a%2Fb`, 'a', DATA, { headers });
  expect((await tus.create()).headers.location).toMatch(
    new RegExp(`^https://files.example:8443${path}/.+\\?draft=a%2Fb$`),
  );
  expect(JSON.parse((await tus.finish(3)).text)).toEqual({
    board: '공지',
    draft: 'a/b',
    name: 'a',
  });
});

it("runs the route's guards and the app's middleware once on every request but a preflight", async () => {
  const seen = [];
  const note = (who) => (_req, _res, next) => (seen.push(who), next());
  @Controller()
  class Guarded {
    @Post('guarded')
    @DextUpload({ tus: true })
    @UseGuards({
      canActivate: (context) => (seen.push('guard'), !!context.getArgs()[0].headers.user),
    })
    upload() {}
  }
  @Module({ controllers: [Guarded] })
  class GuardedModule {
    configure = (consumer) => consumer.apply(note('route')).forRoutes(Guarded);
  }
  const configure = (nest) => (nest.enableCors({ methods: 'POST,PATCH' }), nest.use(note('app')));
  const app = await startApp({}, { imports: [GuardedModule], configure });
  const origin = { origin: 'https://page.example' };
  const tus = new Tus(`${app.origin}/guarded`, 'a', DATA, { headers: { ...origin, user: 'kim' } });
  const replies = [await tus.create(), await tus.head(), await tus.patch()];
  replies.push(await tus.send('GET'), await tus.send('OPTIONS', {}, undefined, tus.url));
  const stranger = tus.fork({ headers: origin });
  replies.push(await stranger.head(), await stranger.send('DELETE'), await stranger.create());
  replies.push(await tus.send('DELETE'));

  expect(replies.map(({ status }) => status)).toEqual([
    201, 200, 204, 204, 204, 403, 403, 403, 204,
  ]);
  expect(seen).toEqual(replies.flatMap(() => ['app', 'route', 'guard']));
  for (const { headers } of replies) {
    expect(headers).toMatchObject({ 'tus-resumable': '1.0.0', 'access-control-allow-origin': '*' });
    expect(headers['access-control-expose-headers']).toMatch(/Location.*Upload-Offset/i);
  }
  expect(replies[4].headers['tus-extension']).toContain('creation');

  seen.length = 0;
  const headers = { ...origin, 'access-control-request-method': 'PATCH' };
  const preflight = await request(tus.location, { method: 'OPTIONS', headers });
  expect([preflight.status, seen]).toEqual([204, []]);
  expect(preflight.headers['access-control-allow-methods']).toContain('PATCH');
});

it('answers 423 when a global guard throttles a HEAD, so that the client keeps its place', async () => {
  const canActivate = (context) => {
    if (context.getArgs()[0].headers.busy) throw new HttpException('Slow down', 429);
    return true;
  };
  const app = await startApp(
    { tus: true },
    { providers: [{ provide: APP_GUARD, useValue: { canActivate } }] },
  );
  const tus = new Tus(app.url, 'a', DATA);
  await tus.create();
  expect((await tus.head({ busy: '1' })).status).toBe(423);
});

it("leaves the app's own routes on and under the same path alone, and stays out of Swagger", async () => {
  @Controller('upload')
  class Own {
    @Patch(['', ':id'])
    patch() {
      return 'own';
    }

    @Delete(['', ':id'])
    delete() {
      return 'own';
    }

    @Options()
    options() {
      return 'own';
    }
  }
  const app = await startApp({ tus: true }, { controllers: [Own] });
  const headers = { 'tus-resumable': '1.0.0' };
  for (const [method, path] of [
    ['PATCH', ''],
    ['PATCH', '/7'],
    ['DELETE', ''],
    ['DELETE', '/7'],
    ['OPTIONS', ''],
  ]) {
    expect((await request(app.url + path, { method, headers })).text).toBe('own');
  }
  expect((await new Tus(app.url, 'a', DATA).upload()).text).toBe('a');
  const { paths } = SwaggerModule.createDocument(app.nest, new DocumentBuilder().build());
  expect(Object.keys(paths).sort()).toEqual(['/download', '/list', '/upload', '/upload/{id}']);
});

it('turns no request into a POST of a route without the rule', async () => {
  const calls = [];
  @Controller()
  class Mixed {
    @Post('files/:name')
    @Version('2')
    @DextUpload({ tus: true })
    upload() {}

    @Post('files/:name')
    @Version('1')
    older() {
      calls.push('older');
    }

    @All('other')
    other() {
      calls.push('other');
    }
  }
  const configure = (nest) => nest.enableVersioning({ type: VersioningType.HEADER, header: 'v' });
  const app = await startApp({}, { controllers: [Mixed], configure });
  const tus = new Tus(`${app.origin}/files/x`, 'a', DATA, { headers: { v: '2' } });
  expect((await tus.create()).status).toBe(201);
  const elsewhere = ['/upload', '/other'].map((path) =>
    tus.fork({ path: tus.path.replace('/files/x', path) }),
  );
  for (const each of [...elsewhere, tus.fork({ headers: { v: '1' } })]) {
    expect(await statusesOf(each, ['GET', 'HEAD', 'DELETE'])).toEqual([404, 404, 404]);
  }
  expect([calls, app.calls]).toEqual([[], []]);
});

// Express has no `inject`. On Fastify it takes the same way as the second server of `localhost`.
(ADAPTER === 'express' ? it.skip : it)('takes requests that come by inject', async () => {
  let passes = 0;
  const configure = (nest) => nest.use((_req, _res, next) => (passes++, next()));
  const app = await startApp({ tus: true }, { configure });
  const tus = new Tus(app.url, 'a', DATA);
  await tus.create();
  const headers = { 'tus-resumable': '1.0.0', 'content-type': BYTES_TYPE, 'upload-offset': '0' };
  const reply = await app.nest.inject({ method: 'PATCH', url: tus.path, headers, payload: DATA });
  expect([reply.body, passes]).toEqual(['a', 2]);
});

describe('a request without Tus-Resumable', () => {
  @Controller()
  class Kinds {
    @Post('api/:kind')
    @DextUpload({ tus: true })
    @UseGuards({ canActivate: (context) => !context.getArgs()[0].headers.stranger })
    upload(@Param('kind') kind) {
      return kind;
    }
  }

  async function uploadTo(app) {
    const tus = new Tus(`${app.origin}/api/photos`, 'a', DATA);
    await tus.upload();
    return tus;
  }

  it('is a POST to no route or middleware, and a GET still gives the kept reply', async () => {
    const seen = [];
    const configure = (nest) => {
      nest.use((req, _res, next) => (seen.push(req.method), next()));
      nest
        .getHttpAdapter()
        .getInstance()
        .post('/api/logout', (_req, res) => void res.send('out'));
    };
    const app = await startApp({}, { controllers: [Kinds], configure });
    const tus = await uploadTo(app);
    seen.length = 0;
    const statuses = [];
    for (const method of ['GET', 'HEAD', 'DELETE', 'POST', 'OPTIONS'])
      statuses.push((await request(`${app.origin}/api/logout/dext-tus/x`, { method })).status);
    statuses.push((await request(`${app.origin}/api/logout`, { method: 'OPTIONS' })).status);
    expect(statuses).toEqual([404, 412, 412, 412, 204, 204]);
    expect(await request(tus.location)).toMatchObject({ status: 200, text: 'photos' });
    expect((await request(tus.location, { headers: { stranger: '1' } })).status).toBe(403);
    expect(new Set(seen)).toEqual(new Set(['GET']));
  });

  it.each([
    ['the controller', Kinds, true],
    ['its POST', { path: 'api/:kind', method: RequestMethod.POST }, true],
    ['its path', { path: 'api/:kind', method: RequestMethod.ALL }, undefined],
    ['its bare path', 'api/:kind', undefined],
    ['every path', '{*all}', false],
  ])('never gets the reply past middleware that is bound to %s', async (_, route, isRefused) => {
    let runs = 0;
    @Module({ controllers: [Kinds] })
    class KindsModule {
      configure = (consumer) =>
        consumer.apply((_req, _res, next) => (runs++, next())).forRoutes(route);
    }
    const tus = await uploadTo(await startApp({}, { imports: [KindsModule] }));
    runs = 0;
    const { status } = await request(tus.location);
    // The adapters differ in whether middleware runs below its path.
    expect([status, runs]).toEqual((isRefused ?? runs === 0) ? [412, 0] : [200, 1]);
    expect((await tus.send('GET')).text).toBe('photos');
  });

  const login = (req, res, next) => (req.headers.user ? next() : res.writeHead(401).end());
  class Login {
    use(req, res, next) {
      login(req, res, next);
    }
  }

  it.each([
    ['a function', login, { path: '{*all}', method: RequestMethod.GET }],
    ['a class', Login, { path: 'api/*rest', method: RequestMethod.GET }],
    ['a function', login, 'api/:kind/*rest'],
  ])('never gets the reply past a login, %s, that excludes it', async (_, middleware, excluded) => {
    @Module({ controllers: [Kinds] })
    class KindsModule {
      configure = (consumer) => consumer.apply(middleware).exclude(excluded).forRoutes('{*all}');
    }
    const app = await startApp({}, { imports: [KindsModule] });
    const tus = new Tus(`${app.origin}/api/photos`, 'a', DATA, { headers: { user: '1' } });
    await tus.upload();
    expect([
      await request(tus.location),
      await tus.fork({ headers: {} }).send('GET'),
      await tus.send('GET'),
    ]).toMatchObject([
      { status: 412, text: expect.stringContaining('Tus-Resumable') },
      { status: 401 },
      { status: 200, text: 'photos' },
    ]);
  });

  it("neither runs the handler nor gets the reply past a controller's login", async () => {
    let runs = 0;
    @Controller('private')
    class Private {
      @Post()
      @DextUpload({ tus: true })
      @RouteSchema({ body: {} })
      upload() {
        return `run ${++runs}`;
      }
    }
    @Module({ controllers: [Private] })
    class PrivateModule {
      configure = (consumer) => consumer.apply(login).forRoutes(Private);
    }
    const { origin } = await startApp({}, { imports: [PrivateModule] });
    const body = form(file('file', 'a', 'a'));
    for (const path of ['dext-tus/a.b', 'dext-tus/%61', 'DEXT-TUS/abc']) {
      const url = `${origin}/private/${path}`;
      expect((await request(url)).status).toBe(404);
      const headers = { 'content-length': body.length };
      expect((await post(url, body, headers, { method: 'GET' })).status).toBe(404);
    }
    const tus = new Tus(`${origin}/private`, 'a', DATA, { headers: { user: '1' } });
    expect((await tus.upload()).text).toBe('run 1');
    expect((await request(tus.location)).status).toBe(412);
  });
});

it('takes tus under a wildcard', async () => {
  @Controller()
  class Tree {
    @Post(ADAPTER === 'fastify' ? 'tree/*' : 'tree/*path')
    @DextUpload({ tus: true })
    upload() {
      return 'done';
    }
  }
  const app = await startApp({}, { controllers: [Tree] });
  const tus = new Tus(`${app.origin}/tree/a/b`, 'a', DATA);
  expect([(await tus.upload()).text, (await tus.send('GET')).text]).toEqual(['done', 'done']);
  expect((await request(tus.location)).status).toBe(ADAPTER === 'fastify' ? 404 : 200);
});

(ADAPTER === 'fastify' ? describe.skip : describe)('behind method-override', () => {
  const configure = (nest) => nest.use(methodOverride(), methodOverride('_method'));

  it.each([
    ['the header', { 'x-http-method-override': 'PATCH' }, ''],
    ['the query', {}, '?_method=PATCH'],
  ])('takes a POST that is a PATCH by %s', async (_, override, query) => {
    const app = await startApp({ tus: true }, { configure });
    const tus = new Tus(app.url, 'a', DATA);
    await tus.create();
    const headers = { ...tus.patchHeaders(DATA), ...override };
    expect((await tus.send('POST', headers, DATA, tus.location + query)).text).toBe('a');
  });

  it('lets no other method be overridden', async () => {
    const app = await startApp({ tus: true }, { configure });
    const tus = new Tus(app.url, 'a', DATA);
    await tus.create();
    tus.path += '?_method=DELETE';
    expect([(await tus.head()).status, (await tus.patch()).text]).toEqual([200, 'a']);
  });
});

it('refuses a raw text body, unless the handler or a parser of the app takes it', async () => {
  @Controller()
  class Texts {
    @Post('files')
    files(@UploadedDextFile() _file, @Body() body) {
      return body;
    }

    @Post('request')
    async request(@UploadedDextFile() _file, @Req() req) {
      return req.body ?? (await req.toArray()).join('');
    }
  }
  const send = (app, path) => post(app.origin + path, 'words', { 'content-type': 'text/plain' });
  const app = await startApp({}, { controllers: [Texts] });
  expect([(await send(app, '/files')).status, (await send(app, '/request')).text]).toEqual([
    415,
    'words',
  ]);

  const parse = (_req, body, done) => done(null, String(body));
  const configure = (nest) =>
    ADAPTER === 'fastify'
      ? nest.useBodyParser('text/plain', {}, parse)
      : nest.useBodyParser('text');
  const parsing = await startApp({}, { controllers: [Texts], configure });
  expect((await send(parsing, '/files')).text).toBe('words');
});
