import http from 'node:http';
import net from 'node:net';
import { Controller, Post } from '@nestjs/common';
import { DextUpload, UploadedDextFiles } from '../../lib/index.js';
import { saveAll, startApp } from '../support/app.js';
import { bytesOf, cleanUp, KiB, MiB } from '../support/files.js';
import { field, file, form, FORM_TYPE, post, stall } from '../support/http.js';
import { Exts, SENDERS } from '../support/x5.js';

afterEach(cleanUp);

describe.each(Object.entries(SENDERS))('fileSize under %s', (_, send) => {
  it.each([
    ['limits', { limits: { fileSize: 3000 } }],
    ['a function', { limits: async (req) => ({ fileSize: Number(req.headers.quota) }) }],
    ['multer.limits', { multer: { limits: { fileSize: 3000 } } }],
  ])('passes a file at the limit from %s, and names one over it', async (_, options) => {
    const app = await startApp(options);
    expect(await send(app.url, '큰.bin', bytesOf(3001), { quota: 3000 })).toMatchObject({
      status: 413,
      text: '"큰.bin" is larger than the limit of 3000 bytes (2.9 KiB).',
    });
    expect([app.calls, app.leftovers()]).toEqual([[], []]);
    expect((await send(app.url, 'a', bytesOf(3000), { quota: 3000 })).status).toBe(200);
  });

  it('can be 0, but not NaN', async () => {
    const app = await startApp({ limits: (req) => ({ fileSize: Number(req.headers.quota) }) });
    expect((await send(app.url, 'a', '', { quota: 0 })).status).toBe(200);
    expect((await send(app.url, 'a', 'x', { quota: 0 })).status).toBe(413);
    expect(await send(app.url, 'a', 'x')).toMatchObject({
      status: 500,
      text: expect.stringContaining('limits.fileSize'),
    });
  });
});

it('refuses an EXTS file at preparing', async () => {
  const app = await startApp();
  const reply = await new Exts(app.url, 'a', Buffer.alloc(0), { size: 2 ** 40 + 1 }).prepare();
  expect(reply).toMatchObject({ status: 413, text: expect.stringContaining('1 TiB') });
});

it('merges limits key by key: the module, the controller, the handler', async () => {
  @Controller('strict')
  @DextUpload({ limits: { fileSize: 5 }, deniedExtensions: ['exe'] })
  class Strict {
    @Post()
    @DextUpload({ limits: () => ({ fileSize: 10, files: undefined }) })
    upload(@UploadedDextFiles() files) {
      return saveAll(files);
    }
  }
  const app = await startApp({ limits: { files: 1, fileSize: 1 } }, { controllers: [Strict] });
  const send = async (...parts) => (await post(`${app.origin}/strict`, form(...parts))).text;
  expect(await send(file('f', 'a', '0123456789'))).toBe('a');
  expect(await send(file('f', 'b', '0123456789+'))).toContain('limit of 10 bytes');
  expect(await send(file('f', ''), file('f', 'c'), file('f', 'd'))).toBe(
    '"d" is over the limit of 1 files in one request.',
  );
  expect(await send(file('f', 'e.exe'))).toContain('not allowed');
  expect([app.saved(), app.leftovers()]).toEqual([['a'], []]);
});

describe('requestSize', () => {
  const body = form(file('f', 'a.bin', bytesOf(200 * KiB)));

  it('passes at the limit, and refuses from Content-Length alone', async () => {
    const app = await startApp({ limits: { requestSize: body.length } });
    expect((await post(app.url, body)).status).toBe(200);
    const reply = await stall(app.url, Buffer.concat([body, Buffer.of(0)]), 1).reply;
    expect(reply).toMatchObject({
      status: 413,
      text: expect.stringContaining(`${body.length} bytes`),
    });
  });

  it('counts a chunked body', async () => {
    const app = await startApp({ limits: { requestSize: body.length - 1 } });
    const reply = await post(app.url, body, { 'transfer-encoding': 'chunked' });
    expect(reply).toMatchObject({ status: 413, text: expect.stringContaining('at "a.bin"') });
    expect(app.leftovers()).toEqual([]);
  });
});

it.each([
  ['size', {}, () => [field('long', 'x'.repeat(MiB + 1))], '1 MiB): "long"'],
  [
    'total size',
    { limits: { textSize: 1000 } },
    () => [field('a', 'x'.repeat(500)), field('b', 'x'.repeat(500))],
    '1000 bytes',
  ],
  ['number', {}, () => Array(100_001).fill(field('a')), '100000 text fields'],
  ['nesting', {}, () => [field(`a${'[b]'.repeat(17)}`)], 'limit of 16'],
  ['array index', {}, () => [field('a[4294967294]')], 'limit of 100000'],
  [
    'array lengths',
    {},
    () => Array.from({ length: 11 }, (_, id) => field(`a${id}[99999]`)),
    '1000000 elements',
  ],
  [
    'multer fields',
    { multer: { limits: { fields: 1 } } },
    () => [field('a'), field('b')],
    '1 text fields',
  ],
  ['multer parts', { multer: { limits: () => ({ parts: 1 }) } }, () => [field('a')], '1 parts'],
  [
    'multer fieldNameSize',
    { multer: { limits: { fieldNameSize: 3 } } },
    () => [field('long')],
    '3 characters',
  ],
  ['multer headerPairs', { multer: { limits: { headerPairs: 1 } } }, () => [], '1 headers'],
])('caps text fields by %s', async (_, options, fields, cause) => {
  const app = await startApp(options);
  const reply = await post(app.url, form(file('f', 'a', 'x'), fields()));
  expect(reply).toMatchObject({ status: 413, text: expect.stringContaining(cause) });
  expect([app.calls, app.leftovers()]).toEqual([[], []]);
});

describe('the body of a refused request', () => {
  const open = (app, length) => {
    const socket = net.connect(Number(new URL(app.url).port), '127.0.0.1');
    socket.write(
      `POST /upload HTTP/1.1\r\nHost: x\r\nContent-Type: ${FORM_TYPE}\r\nContent-Length: ${length}\r\n\r\n`,
    );
    return socket;
  };

  it.each([{ fileSize: 10 }, { requestSize: 10 }])(
    'is read on, for a client that writes it all before it reads (%j)',
    async (limits) => {
      const app = await startApp({ limits });
      const body = form(file('f', 'a', Buffer.alloc(40 * MiB)));
      const socket = open(app, body.length);
      await new Promise((resolve, reject) => socket.on('error', reject).write(body, resolve));
      expect(Buffer.concat(await socket.toArray()).toString()).toMatch(
        /^HTTP\/1.1 413[^]*limit of 10 bytes\.$/,
      );
    },
  );

  it('is not read for ever', async () => {
    const app = await startApp({ limits: { fileSize: 10 } });
    const socket = open(app, 9000 * MiB).on('error', () => {});
    let reply = '';
    socket.on('data', (data) => (reply += data)).write(file('f', 'a'));
    let sent = 0;
    for (const chunk = Buffer.alloc(MiB); !socket.destroyed; sent++) {
      await new Promise((resolve) => socket.write(chunk, resolve));
    }
    expect(reply).toContain('limit of 10 bytes');
    expect(sent).toBeLessThan(128);
  });

  it('does not spoil the next request of a keep-alive client', async () => {
    const app = await startApp({ limits: { fileSize: 10 } });
    const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
    const statuses = [];
    for (const size of [11, 5, 200 * KiB, 5]) {
      statuses.push(
        (await post(app.url, form(file('f', 'a', bytesOf(size))), {}, { agent })).status,
      );
    }
    agent.destroy();
    expect(statuses).toEqual([413, 200, 413, 200]);
  });
});
