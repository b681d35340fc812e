import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import { Readable } from 'node:stream';
import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import { gunzipSync, gzipSync } from 'node:zlib';
import {
  BadRequestException,
  Body,
  Catch,
  Controller,
  ForbiddenException,
  Header,
  HttpCode,
  HttpException,
  MaxFileSizeValidator,
  ParseFilePipe,
  Post,
  Redirect,
  Res,
  StreamableFile,
  ValidationPipe,
} from '@nestjs/common';
import { APP_FILTER, APP_GUARD, APP_INTERCEPTOR } from '@nestjs/core';
import { IsOptional, IsString, MinLength } from 'class-validator';
import { delay, first, map, race, Subject, tap, timeout } from 'rxjs';
import { DextUploadException, UploadedDextFile, UploadedDextFiles } from '../../lib/index.js';
import { ADAPTER, rawOf } from '../support/adapters.js';
import { startApp } from '../support/app.js';
import { bytesOf, cleanUp, eventually } from '../support/files.js';
import { field, file, form, FORM_TYPE, post, request, stall } from '../support/http.js';
import { BYTES_TYPE, Tus } from '../support/tus.js';
import { Exts, SENDERS } from '../support/x5.js';

afterEach(cleanUp);

const TEXT = 'text/plain; charset=utf-8';

class TitleDto {
  @IsOptional()
  @IsString()
  @MinLength(3)
  title?: string;
}

@Controller()
class Routes {
  @Post('res')
  async res(@UploadedDextFile() item, @Res() res) {
    res.send(`<b>${(await item.save()).name}</b>`);
  }

  @Post('res-later')
  resLater(@UploadedDextFile() item, @Res() res) {
    setTimeout(async () => res.send(await item.save().then(({ size }) => ({ size }))), 50);
  }

  @Post('res-first')
  async resFirst(@UploadedDextFile() item, @Res() res) {
    await new Promise((resolve) => rawOf(res).on('finish', resolve) && res.send('taken'));
    await item.save();
  }

  @Post('created')
  @HttpCode(201)
  @Header('Content-Type', 'text/csv')
  created(@UploadedDextFile() item) {
    return item.originalName;
  }

  @Post('redirect')
  @Redirect('/done', 303)
  async redirect(@UploadedDextFile() item) {
    await item.save();
  }

  @Post('echo')
  echo(@UploadedDextFile() item) {
    return new StreamableFile(item.stream());
  }

  @Post('dto')
  dto(@UploadedDextFiles() files, @Body() body: TitleDto) {
    return `${files.length} ${body.title}`;
  }

  @Post('small')
  small(
    @UploadedDextFiles(
      new ParseFilePipe({ validators: [new MaxFileSizeValidator({ maxSize: 5 })] }),
    )
    files,
  ) {
    return `${files.length}`;
  }
}

const startRoutes = (extras = {}, options = {}) =>
  startApp(options, { controllers: [Routes], ...extras });
const strictPipe = () =>
  new ValidationPipe({ whitelist: true, forbidNonWhitelisted: true, transform: true });

describe.each(Object.entries(SENDERS))('the reply to %s', (mode, send) => {
  it.each([
    ['<script>', TEXT, '<script>'],
    [{ ok: true }, 'application/json; charset=utf-8', '{"ok":true}'],
    [undefined, TEXT, ''],
  ])('is 200 for a returned %j', async (value, type, text) => {
    const app = await startApp({}, { handler: () => value });
    expect(await send(app.url, 'a.txt', 'data')).toMatchObject({ status: 200, type, text });
  });

  it('can go through @Res(), before or after the save', async () => {
    const app = await startRoutes();
    expect(await send(`${app.origin}/res`, 'a', 'data')).toMatchObject({
      status: 200,
      type: TEXT,
      text: '<b>a</b>',
    });
    expect((await send(`${app.origin}/res-later`, 'b', 'data')).text).toBe('{"size":4}');
    expect((await send(`${app.origin}/res-first`, 'c', 'data')).text).toBe('taken');
    await eventually(() => expect([app.saved(), app.tempBytes()]).toEqual([['a', 'b', 'c'], []]));
  });

  it('follows @Header, @Redirect, and @HttpCode unless that would stall X5', async () => {
    const app = await startRoutes();
    const status = mode === 'form' ? 201 : 200;
    expect(await send(`${app.origin}/created`, 'a', 'data')).toMatchObject({
      status,
      type: ADAPTER === 'fastify' ? 'text/csv' : 'text/csv; charset=utf-8',
    });
    expect(await send(`${app.origin}/redirect`, 'a', 'data')).toMatchObject({
      status: 303,
      headers: { location: '/done' },
    });
    expect(app.errors).toEqual([]);
  });

  it('can stream the file itself back', async () => {
    const app = await startRoutes();
    const bytes = bytesOf(2_000_000);
    expect((await send(`${app.origin}/echo`, 'a', bytes)).bytes.equals(bytes)).toBe(true);
    expect(app.tempBytes()).toEqual([]);
  });

  it.each([
    [new ForbiddenException('권한 없음'), 403, '권한 없음'],
    [new HttpException('plain', 418), 418, 'plain'],
    [new BadRequestException(['one', 'two']), 400, 'one\ntwo'],
    [new HttpException({ reason: 'quota' }, 402), 402, '{"reason":"quota"}'],
    [new Error('/srv/secret'), 500, 'Internal server error'],
  ])('is plain text for %s', async (error, status, text) => {
    const app = await startApp({}, { handler: () => Promise.reject(error) });
    expect(await send(app.url, 'a.txt', 'data', { accept: '*/*' })).toMatchObject({
      status,
      type: TEXT,
      text,
    });
  });

  it('is JSON with a code where Accept asks for it', async () => {
    const app = await startApp({ deniedExtensions: ['exe'] });
    const reply = await send(app.url, 'a.exe', 'data', {
      accept: 'application/json, text/plain, */*',
    });
    expect(JSON.parse(reply.text)).toEqual({
      statusCode: 415,
      code: 'EXTENSION_REFUSED',
      message: expect.stringContaining('a.exe'),
    });
  });

  it("is the app's own when its filter catches a refusal, and shows no path even then", async () => {
    const caught = [];
    @Catch()
    class CatchAll {
      catch(error, host) {
        caught.push(error);
        host.switchToHttp().getResponse().status(error.getStatus()).send({ failed: error.message });
      }
    }
    const handler = async ([item]) => (fs.rmSync(item.tmpPath), item.save());
    const app = await startApp(
      { deniedExtensions: ['exe'] },
      { handler, providers: [{ provide: APP_FILTER, useClass: CatchAll }] },
    );
    expect(JSON.parse((await send(app.url, 'a.exe', 'data')).text)).toEqual({
      failed: expect.stringContaining('a.exe'),
    });
    expect(JSON.parse((await send(app.url, 'a.txt', 'data')).text)).toEqual({
      failed: "The server's storage failed (ENOENT).",
    });
    expect(caught).toEqual([expect.any(DextUploadException), expect.any(DextUploadException)]);
    expect(JSON.stringify(app.errors)).toContain(app.dir);
  });

  it("passes a strict DTO, whatever X5's fields", async () => {
    const app = await startRoutes({ configure: (nest) => nest.useGlobalPipes(strictPipe()) });
    expect(await send(`${app.origin}/dto`, 'a.txt', 'data')).toMatchObject({
      status: 200,
      text: '1 undefined',
    });
  });

  it('comes from ParseFilePipe when that refuses, and the file goes', async () => {
    const app = await startRoutes();
    expect((await send(`${app.origin}/small`, 'a.txt', '123')).text).toBe('1');
    const reply = await send(`${app.origin}/small`, 'a.txt', '123456');
    expect(reply).toMatchObject({
      status: 400,
      type: TEXT,
      text: expect.stringContaining('less than 5'),
    });
    expect(app.tempBytes()).toEqual([]);
  });
});

it('names the field that a DTO refuses, and removes the files', async () => {
  const app = await startRoutes({ configure: (nest) => nest.useGlobalPipes(strictPipe()) });
  const reply = await post(
    `${app.origin}/dto`,
    form(file('f', 'a', 'x'), field('title', 'ab'), field('extra')),
  );
  expect(reply).toMatchObject({
    status: 400,
    type: TEXT,
    text: expect.stringMatching(/extra should not exist\ntitle must be/),
  });
  expect(app.leftovers()).toEqual([]);
});

it.each(['outside', 'inside'])(
  'keeps EXTS positions from a wrapping interceptor %s ours',
  async (place) => {
    const wrap = {
      intercept: (context, next) =>
        next.handle().pipe(
          tap(() => context.switchToHttp().getResponse().header('X-Wrapped', '1')),
          map((data) => ({ data })),
        ),
    };
    @Catch()
    class CatchAll {
      catch(_error, host) {
        host.switchToHttp().getResponse().status(500).send({ caught: true });
      }
    }
    const providers = [
      { provide: APP_FILTER, useClass: CatchAll },
      ...(place === 'outside' ? [{ provide: APP_INTERCEPTOR, useValue: wrap }] : []),
    ];
    const configure = (nest) =>
      nest
        .useGlobalPipes(strictPipe())
        .useGlobalInterceptors(...(place === 'inside' ? [wrap] : []));
    const app = await startApp({}, { providers, configure });

    const exts = new Exts(app.url, 'a.txt', Buffer.from('abcdef'));
    expect(await exts.prepare()).toMatchObject({
      status: 200,
      type: TEXT,
      text: expect.stringMatching(/^key=[\w-]+;size=0$/),
    });
    expect((await exts.block(4)).text).toMatch(/^key=[\w-]+;size=4$/);
    for (const reply of [await exts.block(4), await exts.block(4)]) {
      expect(reply).toMatchObject({
        status: 200,
        type: 'application/json; charset=utf-8',
        text: '{"data":"a.txt"}',
      });
    }
    expect([app.calls.length, app.errors]).toEqual([1, []]);
  },
);

it('lets no filter turn a refusal into a 200 for X5, nor any other 2xx stall it', async () => {
  @Catch()
  class AlwaysOk {
    catch(_error, host) {
      host.switchToHttp().getResponse().status(200).send({ ok: false });
    }
  }
  const handler = (_files, _body, _req, res) => (res.status(201), 'made');
  const app = await startApp(
    { deniedExtensions: ['exe'] },
    { handler, providers: [{ provide: APP_FILTER, useClass: AlwaysOk }] },
  );
  const exts = new Exts(app.url, 'a', Buffer.from('data'));
  await exts.prepare();
  expect(await exts.block(9, { checksum: 'AAAA' })).toMatchObject({
    status: 400,
    text: '{"ok":false}',
  });
  expect(await exts.block(9)).toMatchObject({ status: 200, text: 'made' });
  expect((await SENDERS.form(app.url, 'a.exe', 'x')).status).toBe(200);
});

it('runs no handler for a request that a timeout has already answered', async () => {
  const limit = { intercept: (_context, next) => next.handle().pipe(timeout(500)) };
  const app = await startApp({}, { providers: [{ provide: APP_INTERCEPTOR, useValue: limit }] });
  const body = form(file('f', 'a', bytesOf(1000)));
  const agent = new http.Agent({ keepAlive: true });
  const req = http.request(app.url, {
    method: 'POST',
    agent,
    headers: { 'content-type': FORM_TYPE },
  });
  req.write(body.subarray(0, -100));
  const response = once(req, 'response');
  await eventually(() => app.tempBytes().length === 1);
  expect((await response)[0].statusCode).toBe(500);
  await eventually(() => expect(app.tempBytes()).toEqual([]));
  await new Promise((sent) => req.end(body.subarray(-100), () => setTimeout(sent, 50)));
  agent.destroy();
  expect([app.calls, app.saved()]).toEqual([[], []]);
});

it('keeps the reply as a slow outer interceptor shaped it, after the client has left', async () => {
  const shape = {
    intercept: (_context, next) =>
      next.handle().pipe(
        delay(800),
        map(() => 'shaped'),
      ),
  };
  const handler = async ([item]) => ({ ...(await item.save()), secret: 1 });
  const app = await startApp(
    {},
    { handler, providers: [{ provide: APP_INTERCEPTOR, useValue: shape }] },
  );
  const exts = new Exts(app.url, 'a', Buffer.from('data'));
  await exts.prepare();
  const body = exts.blockBody(9);
  const first = stall(app.url, body, body.length);
  await eventually(() => app.saved().length === 1);
  first.cut();
  expect([(await exts.upload(9)).text, app.calls.length]).toEqual(['shaped', 1]);
});

describe.each([
  ['200', (res) => res.status(200).send({ ok: false })],
  ['a redirect', (res) => res.status(303).header('Location', '/list').send()],
])('X5 and tus hear of no success from a filter that answers with %s', (_, answer) => {
  @Catch()
  class Lenient {
    catch(_error, host) {
      answer(host.switchToHttp().getResponse());
    }
  }
  async function start(options = {}, extras: any = {}) {
    const deadline = new Subject();
    const limit = {
      intercept: (_context, next) => race(next.handle(), deadline).pipe(tap(extras.commit)),
    };
    const providers = [
      { provide: APP_FILTER, useClass: Lenient },
      { provide: APP_INTERCEPTOR, useValue: limit },
      { provide: APP_GUARD, useValue: { canActivate: () => !extras.refuses } },
    ];
    const app = await startApp({ tus: true, ...options }, { providers, ...extras });
    return { ...app, timeOut: () => deadline.error(new Error('Too slow')) };
  }
  const sendTus = (url, name, text) => new Tus(url, name, Buffer.from(text)).upload();

  it('after a refusal', async () => {
    const app = await start({ deniedExtensions: ['exe'] });
    expect((await SENDERS.ORAF(app.url, 'a.exe', 'x')).status).toBe(415);
    const guarded = await start({}, { refuses: true });
    expect((await new Tus(guarded.url, 'a', Buffer.from('x')).create()).status).toBe(500);
  });

  it('after a timeout while the bytes come', async () => {
    const app = await start({ beforeUpload: () => (app.timeOut(), setImmediate()) });
    expect((await SENDERS.ORAF(app.url, 'a', 'x')).status).toBe(500);
    await eventually(() => expect(app.tempBytes()).toEqual([]));
    expect(app.calls).toEqual([]);
  });

  it('after an outer interceptor has failed, though the handler had not', async () => {
    const commit = () => {
      throw new Error('The transaction failed.');
    };
    const app = await start({ rollback: true }, { commit });
    for (const send of [SENDERS.ORAF, SENDERS.EXTS, sendTus]) {
      expect([(await send(app.url, 'a', 'x')).status, app.saved()]).toEqual([500, []]);
    }
    expect([(await SENDERS.form(app.url, 'a', 'x')).status < 400, app.saved()]).toEqual([true, []]);
  });

  it.each([SENDERS.EXTS, sendTus])('after a timeout while the handler runs', async (send) => {
    const handler = async ([item], _body, _req, res) => {
      await item.save();
      app.timeOut();
      await once(rawOf(res), 'close');
    };
    const app = await start({ rollback: true }, { handler });
    expect([(await send(app.url, 'a', 'x')).status, app.saved()]).toEqual([500, []]);
  });
});

it('lets no interceptor answer X5 with a success in place of a handler that still runs', async () => {
  const deadline = new Subject();
  const limit = { intercept: (_context, next) => race(next.handle(), deadline).pipe(first()) };
  const handler = (_files, _body, _req, res) => (deadline.next('late'), once(rawOf(res), 'close'));
  const providers = [{ provide: APP_INTERCEPTOR, useValue: limit }];
  const app = await startApp({}, { handler, providers });
  expect(await SENDERS.ORAF(app.url, 'a', 'x')).toMatchObject({ status: 500, text: 'late' });
});

it('breaks off a reply to tus that had begun when its handler failed', async () => {
  const handler = async ([item], _body, _req, res) => {
    await item.save();
    rawOf(res).write('working');
    throw new Error('The database is down.');
  };
  // As Nest 11's own filter does.
  const filter = { catch: (_error, host) => rawOf(host.switchToHttp().getResponse()).end() };
  const configure = (nest) => nest.useGlobalFilters(filter);
  const app = await startApp({ tus: true, rollback: true }, { handler, configure });
  await expect(new Tus(app.url, 'a', Buffer.from('data')).upload()).rejects.toMatchObject({
    code: 'ECONNRESET',
  });
  expect(app.saved()).toEqual([]);
});

it('keeps nothing of a tus upload that a timeout answered before it was read', async () => {
  let settled = false;
  const limit = { intercept: (_context, next) => next.handle().pipe(timeout(1)) };
  const watch = {
    intercept(context, next) {
      const req = context.switchToHttp().getRequest();
      req.answered = once(rawOf(context.switchToHttp().getResponse()), 'finish');
      return next.handle();
    },
  };
  const app = await startApp(
    {
      tus: true,
      limits: (req) => req.answered.then(() => ({})),
      beforeUpload: () => void (settled = true),
    },
    { providers: [watch, limit].map((useValue) => ({ provide: APP_INTERCEPTOR, useValue })) },
  );
  const headers = {
    'tus-resumable': '1.0.0',
    'upload-length': 9,
    'content-type': BYTES_TYPE,
    connection: 'keep-alive',
  };
  const upload = stall(app.url, bytesOf(9), 4, headers);
  expect((await upload.reply).status).toBe(500);
  await eventually(() => settled);
  await sleep(100);
  await eventually(() => expect(app.leftovers()).toEqual([]));
});

it("gives a kept reply again with the app's encoding, to a client that takes it", async () => {
  const handler = (_files, _body, _req, res) => {
    res.header('Content-Encoding', 'gzip');
    return new StreamableFile(Readable.from([gzipSync('taken')]));
  };
  const app = await startApp({ tus: true }, { handler });
  const tus = new Tus(app.url, 'a', Buffer.from('data'));
  await tus.upload();
  const { headers, bytes } = await request(tus.location, {
    headers: { 'accept-encoding': 'gzip' },
  });
  expect([headers['content-encoding'], String(gunzipSync(bytes))]).toEqual(['gzip', 'taken']);
});

it('gives the kept reply to a page that labels every request as JSON', async () => {
  const app = await startApp({ tus: true });
  const tus = new Tus(app.url, 'a', Buffer.from('data'));
  await tus.upload();
  const headers = { 'content-type': 'application/json' };
  expect(await request(tus.location, { headers })).toMatchObject({ status: 200, text: 'a' });
});
