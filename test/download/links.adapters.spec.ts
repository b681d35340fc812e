import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { jest } from '@jest/globals';
import { Header, Injectable, SetMetadata, UseGuards, VersioningType } from '@nestjs/common';
import { APP_GUARD, APP_INTERCEPTOR, Reflector } from '@nestjs/core';
import helmet from 'helmet';
import { timeout } from 'rxjs';
import { DextUploadModule } from '../../lib/index.js';
import { startWithLinks } from '../support/downloads.js';
import { has } from '../support/capabilities.js';
import { bytesOf, cleanUp, defer, MiB } from '../support/files.js';
import { askForZip, startDownload } from '../support/http.js';

afterEach(cleanUp);

const tokenOf = (link) => link.split('/').at(-2);

describe('a followed link', () => {
  it('serves ranges, HEAD, preconditions and the sandbox', async () => {
    const app = await startWithLinks({ 'page.html': '<p>0123' });
    const link = await app.link('page.html', { inline: true });
    expect(link).toMatch(/^\/dext\/files\/[\w-]+\/page\.html$/);
    const whole = await app.follow(`${link}?from=mail`);
    expect([whole.text, whole.headers]).toMatchObject([
      '<p>0123',
      {
        'content-security-policy': 'sandbox',
        'content-disposition': 'inline; filename="page.html"',
      },
    ]);
    const ask = (headers) => app.follow(link, { headers });
    expect([
      await ask({ range: 'bytes=3-4' }),
      await ask({ 'if-none-match': whole.headers.etag }),
      await ask({ 'if-match': '"other"' }),
      await app.follow(link, { method: 'HEAD' }),
    ]).toMatchObject([
      { status: 206, text: '01' },
      { status: 304 },
      { status: 412 },
      { status: 200, text: '', headers: { 'content-length': '7' } },
    ]);
  });

  it("ends in the file's name, whatever that is", async () => {
    const names = [
      ...['보고서 (1).pdf', '100%.txt', '%41%2F%25.txt', 'a#b?c=d&e;f+.txt', `it's "x"*.txt`],
      ...['😀', ' a ', '...', `${'가'.repeat(83)}.txt`, 'x'.repeat(255)],
    ];
    // macOS takes a path of only 1,024 bytes.
    const deep = `${'나'.repeat(80)}/`.repeat(process.platform === 'darwin' ? 2 : 14);
    const keys = [...names, deep + names.at(-2)].filter(
      (key) => has('posixNames') || !/[?"*]|[. ]$/.test(key),
    );
    const app = await startWithLinks(Object.fromEntries(keys.map((key) => [key, key])));
    for (const key of keys) {
      const link = await app.link(key);
      expect(link).toMatch(/^[\w/%.~-]+$/);
      expect(decodeURIComponent(link.split('/').at(-1))).toBe(key.split('/').at(-1));
      expect((await app.follow(link)).text).toBe(key);
    }
  });

  it('works with a filename that no URL can end in', async () => {
    const app = await startWithLinks({ a: 'x' });
    for (const filename of ['..', '.', '', 'a/', 'a\\b', '\ud800\0\n', `${'가'.repeat(900)}.txt`])
      expect((await app.follow(app.link('a', { filename }))).text).toBe('x');
  });

  it('is 404 once it is altered', async () => {
    const app = await startWithLinks({ 'a.txt': 'a', 'b.txt': 'b' });
    const token = tokenOf(await app.link('a.txt'));
    const flipped = [...token].map(
      (sign, at) => token.slice(0, at) + (sign === 'A' ? 'B' : 'A') + token.slice(at + 1),
    );
    const endings = [
      ...[...flipped, token.slice(0, -4), `${token}AAAA`, `${token}=`, 'x', `x/${token}`].map(
        (each) => `${each}/a.txt`,
      ),
      ...['', '/', '/b.txt', '/A.txt', '/x/a.txt', '/a.txt/x'].map((name) => token + name),
    ];
    const replies = await Promise.all(endings.map((each) => app.follow(`/dext/files/${each}`)));
    expect(new Set(replies.map(({ status, text }) => `${status} ${text}`))).toEqual(
      new Set(['404 This link is not valid, or has expired.']),
    );
  });

  it("may be shown by another origin behind helmet(), unless the app's decorator says otherwise", async () => {
    const extras = { configure: (nest) => nest.use(helmet()) };
    const policyOf = async (app, url, headers = {}) =>
      (await app.follow(url, { headers })).headers['cross-origin-resource-policy'];
    const app = await startWithLinks({ a: 'x' }, { compress: { resolve: (keys) => keys } }, extras);
    const get = [Header('Cross-Origin-Resource-Policy', 'same-site')];
    const strict = await startWithLinks({ a: 'x' }, { links: { decorators: { get } } }, extras);
    expect([
      await policyOf(app, app.link('a')),
      await policyOf(app, app.link('a'), { 'if-none-match': '*' }),
      await policyOf(app, (await askForZip(app.zipUrl, ['a'])).text),
      await policyOf(app, app.downloadUrl('a')),
      await policyOf(strict, strict.link('a')),
    ]).toEqual(['cross-origin', 'cross-origin', 'cross-origin', 'same-origin', 'same-site']);
  });
});

describe('the route', () => {
  const late = (options) => DextUploadModule.forRootAsync({ useFactory: async () => options });
  const MODULES = [
    ['forRoot', undefined],
    ['forRootAsync', late],
  ];
  const uri = { type: VersioningType.URI, defaultVersion: '2' };
  const exclude = ['dext/files/*link'];

  it.each(MODULES)('is not there without the option, by %s', async (_, module) => {
    const link = await (await startWithLinks({}, { secret: 'one' })).link('a');
    const app = await startWithLinks({ a: 'x' }, { secret: 'one', links: false }, { module });
    await expect(app.link('a')).rejects.toThrow('the option links: true');
    expect((await app.follow(link)).status).toBe(404);
  });

  it.each([
    ['/api/v2', (nest) => nest.setGlobalPrefix('/api/').enableVersioning(uri)],
    ['/v2', (nest) => nest.setGlobalPrefix('api', { exclude }).enableVersioning(uri)],
    ['/api', (nest) => nest.setGlobalPrefix('api', { exclude: ['dext/files', 'list'] })],
    ['', (nest) => nest.setGlobalPrefix(':tenant', { exclude })],
    ['', (nest) => nest.enableVersioning({ type: VersioningType.URI })],
    ['', (nest) => nest.enableVersioning({ ...uri, type: VersioningType.HEADER, header: 'v' })],
  ])('is under "%s" after %s', async (base, configure) => {
    const warn = jest.fn();
    const logger = { log() {}, warn, error: warn };
    const app = await startWithLinks({ a: 'x' }, {}, { configure, logger });
    const link = await app.link('a');
    expect([link, (await app.follow(link)).text, warn.mock.calls]).toEqual([
      `${base}/dext/files/${tokenOf(link)}/a`,
      'x',
      [],
    ]);
  });

  it('stops the start-up under a prefix with a parameter, and says what to do', async () => {
    const configure = (nest) => (defer(() => nest.close()), nest.setGlobalPrefix(':tenant'));
    await expect(startWithLinks({}, {}, { configure })).rejects.toThrow(`exclude: ['${exclude}']`);
  });

  it('follows path and publicUrl', async () => {
    const links = { path: '/media/', publicUrl: 'https://cdn.example/app/' };
    const configure = (nest) => nest.setGlobalPrefix('api');
    const app = await startWithLinks({ a: 'x' }, { links }, { configure });
    const link = await app.link('a');
    expect(link).toBe(`https://cdn.example/app/api/media/${tokenOf(link)}/a`);
    expect((await app.follow(link.replace('https://cdn.example/app', ''))).text).toBe('x');
  });

  it.each(MODULES)('takes decorators beside a global guard, by %s', async (_, module) => {
    @Injectable()
    class Login {
      constructor(private readonly reflector: Reflector) {}
      canActivate = (context) => !!this.reflector.get('public', context.getHandler());
    }
    class NoRobots {
      canActivate = (context) => !context.switchToHttp().getRequest().headers.robot;
    }
    const extras = { module, providers: [{ provide: APP_GUARD, useClass: Login }] };
    const get = [SetMetadata('public', true), UseGuards(NoRobots)];
    const closed = await startWithLinks({ a: 'x' }, {}, extras);
    const open = await startWithLinks({ a: 'x' }, { links: { decorators: { get } } }, extras);
    expect([
      await closed.follow(closed.link('a')),
      await open.follow(open.link('a')),
      await open.follow(open.link('a'), { headers: { robot: '1' } }),
    ]).toMatchObject([{ status: 403 }, { text: 'x' }, { status: 403 }]);
  });

  it('outlasts a timeout interceptor', async () => {
    const limit = { intercept: (_context, next) => next.handle().pipe(timeout(400)) };
    const providers = [{ provide: APP_INTERCEPTOR, useValue: limit }];
    const app = await startWithLinks({ large: bytesOf(24 * MiB) }, {}, { providers });
    const download = await startDownload(app.origin + (await app.link('large')));
    await sleep(500);
    expect([(await buffer(download)).length, app.errors]).toEqual([24 * MiB, []]);
  });
});
