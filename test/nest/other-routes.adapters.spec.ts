import { text } from 'node:stream/consumers';
import {
  Body,
  Controller,
  Get,
  Post,
  Put,
  Req,
  Res,
  UploadedFile,
  UseInterceptors,
  VersioningType,
} from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import { RouteConfig } from '@nestjs/platform-fastify';
import { CompressService, DownloadService, UploadedDextFiles } from '../../lib/index.js';
import { fastifyAdapter } from '../../lib/nest/adapters/fastify.js';
import { ADAPTER, fileInterceptorOf, rawOf } from '../support/adapters.js';
import { startApp } from '../support/app.js';
import { bytesOf, cleanUp, MiB, writeTree } from '../support/files.js';
import { askForZip, file, form, post, request } from '../support/http.js';
import { Exts, SENDERS } from '../support/x5.js';
import { zipTexts } from '../support/zip.js';

afterEach(cleanUp);

const compress = { resolve: (keys) => keys };
const guard = (canActivate) => ({ provide: APP_GUARD, useValue: { canActivate } });

it('takes every kind of upload, and serves it as a download, a zip and a link', async () => {
  const app = await startApp({ compress });
  for (const [name, send] of Object.entries(SENDERS)) {
    expect(await send(app.url, name, `by ${name}`)).toMatchObject({ status: 200, text: name });
  }
  const range = await request(app.downloadUrl('EXTS'), { headers: { range: 'bytes=3-' } });
  expect(range).toMatchObject({ status: 206, text: 'EXTS' });
  const link = (await askForZip(app.zipUrl, ['form', 'ORAF'])).text;
  expect(link).toContain(`${app.origin}/dext/compress?`);
  expect(zipTexts((await request(link)).bytes)).toEqual({ form: 'by form', ORAF: 'by ORAF' });
  expect([(await request(link)).status, app.errors]).toEqual([404, []]);
});

it('gives hooks and resolve the request that the guards saw', async () => {
  const seen = new Set();
  const note = (hook, result?) => (req) => (seen.add(`${hook} ${req.user}`), result);
  const app = await startApp(
    {
      limits: note('limits', {}),
      owner: note('owner', 'kim'),
      beforeUpload: (_file, req) => note('beforeUpload')(req),
      onProgress: ({ req }) => note('onProgress')(req),
      naming: (_file, req) => note('naming', 'a')(req),
      compress: {
        resolve: (keys, req) => note('resolve', keys)(req),
        filename: note('filename', 'all'),
      },
    },
    { providers: [guard((context) => !!(context.switchToHttp().getRequest().user = 'kim'))] },
  );
  await SENDERS.EXTS(app.url, 'a', 'data');
  await askForZip(app.zipUrl, ['a']);
  const hooks = 'beforeUpload filename limits naming onProgress owner resolve'.split(' ');
  expect([...seen].sort()).toEqual(hooks.map((hook) => `${hook} kim`));
});

it("puts CORS headers and a guard's headers on every reply", async () => {
  const marking = guard((context) => !!context.switchToHttp().getResponse().header('X-Seen', '1'));
  const cors = { origin: 'https://page.example', exposedHeaders: ['X-Seen'] };
  const app = await startApp(
    { compress, deniedExtensions: ['exe'] },
    { providers: [marking], configure: (nest) => nest.enableCors(cors) },
  );
  const headers = { origin: cors.origin };
  const exts = new Exts(app.url, 'a', Buffer.from('data'), { headers });
  const replies = [await exts.prepare(), await exts.block(9), await exts.block(9)];
  replies.push(await SENDERS.ORAF(app.url, 'a.exe', 'x', headers));
  const link = await askForZip(app.zipUrl, ['a'], headers);
  const download = await request(app.downloadUrl('a'), { headers });
  replies.push(link, download, await request(link.text, { headers }));
  replies.push(await request(app.downloadUrl('missing'), { headers }));
  expect(replies.map(({ status }) => status)).toEqual([200, 200, 200, 415, 200, 200, 200, 404]);
  for (const reply of replies) {
    expect(reply.headers).toMatchObject({
      'access-control-allow-origin': cors.origin,
      'x-seen': '1',
    });
  }
  expect(download.headers['access-control-expose-headers']).toMatch(/X-Seen.*Accept-Ranges/);
});

it('sends through @Res() with passthrough too', async () => {
  @Controller('through')
  class Through {
    constructor(
      private readonly downloads: DownloadService,
      private readonly zips: CompressService,
    ) {}

    @Get('file')
    file(@Res({ passthrough: true }) res) {
      return this.downloads.send(res, 'a');
    }

    @Get('zip')
    async zip(@Res({ passthrough: true }) res) {
      await this.zips.send(res, ['a']);
      return { never: 'sent' };
    }
  }
  const app = await startApp({}, { controllers: [Through] });
  writeTree(app.dir, { a: 'data' });
  expect((await request(`${app.origin}/through/file`)).text).toBe('data');
  expect(zipTexts((await request(`${app.origin}/through/zip`)).bytes)).toEqual({ a: 'data' });
  expect(app.errors).toEqual([]);
});

it.each([
  ['/api/v2', {}, { type: VersioningType.URI, defaultVersion: '2' }],
  ['/api', { v: '2' }, { type: VersioningType.HEADER, header: 'v', defaultVersion: '2' }],
])('works under %s with the headers %j', async (base, headers, versioning) => {
  const configure = (nest) => nest.setGlobalPrefix('api').enableVersioning(versioning);
  const app = await startApp({ compress }, { configure });
  expect((await SENDERS.EXTS(`${app.origin}${base}/upload`, 'a', 'x', headers)).text).toBe('a');
  for (const path of new Set([base, '/api'])) {
    const link = (await askForZip(`${app.origin}${path}/dext/compress`, ['a'])).text;
    expect(zipTexts((await request(link)).bytes)).toEqual({ a: 'x' });
  }
});

it("follows a trusted proxy's origin in links, and takes a large compress POST", async () => {
  const app = await startApp(
    { compress: { resolve: (keys) => [{ key: 'a', name: `${keys.length}` }] } },
    { adapterOptions: { trustProxy: 'loopback' } },
  );
  writeTree(app.dir, { a: 'x' });
  const proxied = { 'x-forwarded-proto': 'https', 'x-forwarded-host': 'files.example:8443' };
  const link = await askForZip(app.zipUrl, Array(20_000).fill('첨부 파일/보고서.hwp'), proxied);
  const [address, query] = link.text.split('?');
  expect(address).toBe('https://files.example:8443/dext/compress');
  expect(zipTexts((await request(`${app.zipUrl}?${query}`)).bytes)).toEqual({ 20000: 'x' });
});

it('lets the client read an early refusal of a large body', async () => {
  const app = await startApp({ limits: { fileSize: 10 } });
  const reply = await post(app.url, form(file('f', 'a', bytesOf(8 * MiB))));
  expect(reply).toMatchObject({ status: 413, text: expect.stringContaining('"a"') });
});

describe('other routes', () => {
  it("use Nest's own FileInterceptor beside us", async () => {
    const FileInterceptor = await fileInterceptorOf(ADAPTER);
    @Controller()
    class Theirs {
      @Post('theirs')
      @UseInterceptors(FileInterceptor('upload'))
      theirs(@UploadedFile() received) {
        return received.buffer.toString();
      }
    }
    const app = await startApp({}, { controllers: [Theirs] });
    const theirs = await SENDERS.form(`${app.origin}/theirs`, 'a', 'data');
    expect(theirs).toMatchObject({ status: 201, text: 'data' });
    expect((await SENDERS.form(app.url, 'a', 'data')).text).toBe('a');
  });

  it('treat a multipart body as they would without us', async () => {
    @Controller()
    class Plain {
      @Post('plain')
      plain(@Body() body) {
        return { body };
      }
    }
    const app = await startApp({ tus: true, compress }, { controllers: [Plain] });
    const reply = await SENDERS.form(`${app.origin}/plain`, 'a', 'data');
    expect(reply).toMatchObject(
      ADAPTER === 'fastify' ? { status: 415 } : { status: 201, text: '{}' },
    );
  });
});

describe('a body that is no form', () => {
  @Controller()
  class Bodies {
    @Put('files')
    files(@UploadedDextFiles() files, @Body() body) {
      return { count: files.length, body };
    }

    @Put('raw')
    async raw(@UploadedDextFiles() files, @Req() req) {
      return `${files.length} ${req.headers['content-length']} ${await text(rawOf(req))}`;
    }
  }
  const put = async (path, body, headers = {}) => {
    const app = await startApp({}, { controllers: [Bodies] });
    return request(`${app.origin}/${path}`, { method: 'PUT', body, headers });
  };

  it.each([
    {},
    { 'content-type': 'image/png' },
    { 'content-type': 'application/octet-stream', 'transfer-encoding': 'chunked' },
    { 'content-type': 'application/offset+octet-stream', 'tus-resumable': '1.0.0' },
  ])('gets 415 and is told what to send, with the headers %j', async (headers) => {
    expect(await put('files', bytesOf(MiB), headers)).toMatchObject({
      status: 415,
      text: expect.stringContaining('multipart/form-data'),
    });
  });

  it.each([
    ['{"a":"1"}', 'application/json', { count: 0, body: { a: '1' } }],
    ['a=1', 'application/x-www-form-urlencoded', { count: 0, body: { a: '1' } }],
    ['', 'image/png', { count: 0 }],
  ])('reaches the handler if it is %j', async (body, type, seen) => {
    expect(JSON.parse((await put('files', body, { 'content-type': type })).text)).toEqual(seen);
  });

  it('is left to a handler that takes @Req()', async () => {
    expect((await put('raw', 'bytes', { 'content-type': 'image/png' })).text).toBe('0 5 bytes');
  });
});

(ADAPTER === 'fastify' ? describe : describe.skip)('on Fastify', () => {
  it("an upload route keeps the app's own @RouteConfig", async () => {
    @Controller()
    class Configured {
      @Post('configured')
      @RouteConfig({ rateLimit: 5 })
      upload(@UploadedDextFiles() files, @Req() req) {
        return `${files.length} ${req.routeOptions.config.rateLimit}`;
      }
    }
    const app = await startApp({}, { controllers: [Configured] });
    expect((await SENDERS.form(`${app.origin}/configured`, 'a', 'x')).text).toBe('1 5');
  });

  it('the start-up logs it if the registry of parsers is not where it was', async () => {
    const { errors } = await startApp();
    expect(errors).toEqual([]);
    fastifyAdapter.install({ getInstance: () => ({ addHook() {} }) } as any, {
      uploadHandlers: [],
    });
    expect(String(errors)).toContain('keeps its parsers where DextUploadModule cannot find them');
  });
});
