import { once } from 'node:events';
import { Readable } from 'node:stream';
import serverless from '@codegenie/serverless-express';
import { http } from '@google-cloud/functions-framework';
import { getTestServer } from '@google-cloud/functions-framework/testing';
import { startApp } from '../support/app.js';
import { bytesOf, cleanUp, defer, eventually, MiB, sha, writeTree } from '../support/files.js';
import { askForZip, file, form, FORM_TYPE, post, request } from '../support/http.js';
import { Exts, SENDERS } from '../support/x5.js';
import { zipTexts } from '../support/zip.js';

afterEach(cleanUp);

const compress = { resolve: (keys) => keys };

describe('under serverless-express', () => {
  async function start(extras = {}) {
    const app = await startApp({ compress }, extras);
    const lambda: any = serverless({
      app: app.nest.getHttpAdapter().getInstance(),
      binarySettings: { isBinary: () => true },
      log: { error() {}, debug() {} } as any,
    });
    async function invoke(method, url, body: any = '', headers = {}) {
      const { pathname, search } = new URL(url);
      const event = {
        version: '2.0',
        rawPath: pathname,
        rawQueryString: search.slice(1),
        headers: { host: 'api.example', ...headers },
        requestContext: { http: { method, path: pathname, sourceIp: '127.0.0.1' } },
        body: Buffer.from(body).toString('base64'),
        isBase64Encoded: true,
      };
      const reply = await lambda(event, {});
      const bytes = Buffer.from(reply.body, 'base64');
      return { status: reply.statusCode, bytes, text: String(bytes) };
    }
    return { ...app, invoke };
  }

  it.each([5, 3 * MiB])('takes and serves a file of %i bytes', async (size) => {
    const app = await start();
    const bytes = bytesOf(size);
    const body = form(file('f', 'a', bytes));
    expect((await app.invoke('POST', app.url, body, { 'content-type': FORM_TYPE })).text).toBe('a');
    expect(sha((await app.invoke('GET', app.downloadUrl('a'))).bytes)).toBe(sha(bytes));
  });

  it('takes EXTS, and refuses in text', async () => {
    const app = await start();
    const send = (body) => app.invoke('POST', app.url, body, { 'content-type': FORM_TYPE });
    const exts = new Exts('', 'a', Buffer.from('data'));
    exts.key = /key=([\w-]+)/.exec((await send(form(exts.actionField('preparing')))).text)[1];
    expect((await send(exts.blockBody(9, { checksum: 'AAAA' }))).text).toContain('checksum');
    expect(await send(exts.blockBody(9))).toMatchObject({ status: 200, text: 'a' });
  });

  it('serves a zip by a link that works once', async () => {
    const app = await start();
    writeTree(app.dir, { a: 'bytes' });
    const type = { 'content-type': 'application/x-www-form-urlencoded' };
    const link = (await app.invoke('POST', app.zipUrl, 'DEXTUploadX5_VIndexes=a', type)).text;
    expect(link).toContain('https://api.example/dext/compress?');
    expect(zipTexts((await app.invoke('GET', link)).bytes)).toEqual({ a: 'bytes' });
    expect((await app.invoke('GET', link)).status).toBe(404);
    await eventually(() => expect(app.leftovers()).toEqual([]));
  });

  it('ends a download that fails midway, and not as a success', async () => {
    async function* failing() {
      yield Buffer.from('half');
      await new Promise(setImmediate);
      throw new Error('lost');
    }
    const app = await start({
      download: (service, res) => service.send(res, Readable.from(failing())),
    });
    expect(await app.invoke('GET', app.downloadUrl('a'))).toMatchObject({ status: 500, text: '' });
  });
});

describe('under the Functions Framework', () => {
  async function start(options = {}) {
    const app = await startApp({ compress, ...options });
    http('app', app.nest.getHttpAdapter().getInstance());
    const server = getTestServer('app').listen(0, '127.0.0.1');
    await once(server, 'listening');
    defer(() => server.close());
    return { ...app, origin: `http://127.0.0.1:${(server.address() as any).port}` };
  }

  it.each(Object.entries(SENDERS))('takes %s from rawBody', async (_, send) => {
    const app = await start({ limits: { fileSize: MiB } });
    const bytes = bytesOf(MiB);
    expect((await send(`${app.origin}/upload`, 'a', bytes)).text).toBe('a');
    expect((await send(`${app.origin}/upload`, 'b', bytesOf(MiB + 1))).status).toBe(413);
    expect(sha((await request(`${app.origin}/download?key=a`)).bytes)).toBe(sha(bytes));
    expect(app.tempBytes()).toEqual([]);
  });

  it('takes an empty form, and serves a zip', async () => {
    const app = await start();
    writeTree(app.dir, { a: 'x' });
    expect(await post(`${app.origin}/upload`, '')).toMatchObject({ status: 200, text: '' });
    const link = (await askForZip(`${app.origin}/dext/compress`, ['a'])).text;
    expect(zipTexts((await request(link)).bytes)).toEqual({ a: 'x' });
  });
});
