import fs from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { jest } from '@jest/globals';
import { Injectable, Module, SetMetadata, UseGuards, VersioningType } from '@nestjs/common';
import { APP_GUARD, APP_INTERCEPTOR, NestFactory, Reflector } from '@nestjs/core';
import { timeout } from 'rxjs';
import { openLink, sealLink } from '../../lib/download/file-link.js';
import { DextUploadModule, DownloadService } from '../../lib/index.js';
import { MemoryState } from '../support/memory-state.js';
import { startApp } from '../support/app.js';
import { bytesOf, cleanUp, defer, eventually, MiB, scratch, writeTree } from '../support/files.js';
import { request, startDownload } from '../support/http.js';

afterEach(async () => {
  jest.restoreAllMocks();
  await cleanUp();
});

const HOUR = 3_600_000;
const setClock = (time) => jest.spyOn(Date, 'now').mockReturnValue(time);
const tokenOf = (link) => link.split('/').at(-2);

async function startWith(files, options = {}, extras = {}) {
  const app = await startApp({ links: true, ...options }, extras);
  writeTree(app.dir, files);
  const link = (key, settings?) => app.downloads.createLink(key, settings);
  const follow = async (url, settings?) => request(new URL(await url, app.origin), settings);
  return { ...app, link, follow };
}

describe('a link', () => {
  it('serves ranges, HEAD, preconditions and the sandbox', async () => {
    const app = await startWith({ 'page.html': '<p>0123' });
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

  it('carries each option of a download', async () => {
    const root = scratch();
    writeTree(root, { a: 'outside' });
    const app = await startWith({ a: 'inside' });
    const options = {
      root,
      filename: 'b.txt',
      contentType: 'text/csv',
      cache: false,
      ranges: false,
    };
    const [linked, sent] = [
      await app.follow(app.link('a', options)),
      await request(app.downloadUrl('a', options)),
    ];
    expect([linked.text, { ...linked.headers, date: '' }]).toEqual([
      'outside',
      { ...sent.headers, date: '' },
    ]);
  });

  it("ends in the file's name, whatever that is", async () => {
    const names = [
      ...['보고서 (1).pdf', '100%.txt', '%41%2F%25.txt', 'a#b?c=d&e;f+.txt', `it's "x"*.txt`],
      ...['😀', ' a ', '...', `${'가'.repeat(83)}.txt`, 'x'.repeat(255)],
    ];
    const deep = `${'나'.repeat(80)}/`.repeat(14);
    const keys = [...names, deep + names.at(-2)];
    const app = await startWith(Object.fromEntries(keys.map((key) => [key, key])));
    for (const key of keys) {
      const link = await app.link(key);
      expect(link).toMatch(/^[\w/%.~-]+$/);
      expect(decodeURIComponent(link.split('/').at(-1))).toBe(key.split('/').at(-1));
      expect((await app.follow(link)).text).toBe(key);
    }
  });

  it('works with a filename that no URL can end in', async () => {
    const app = await startWith({ a: 'x' });
    for (const filename of ['..', '.', '', 'a/', 'a\\b', '\ud800\0\n', `${'가'.repeat(900)}.txt`])
      expect((await app.follow(app.link('a', { filename }))).text).toBe('x');
  });

  it('shows neither key nor root, also when the file is missing', async () => {
    const app = await startWith({});
    for (const root of ['private-root', '/private-root', 'private-root/../..']) {
      const link = await app.link('private-folder/private-key', { root, filename: 'a.txt' });
      const reply = await app.follow(link);
      expect([reply.status, reply.text]).toEqual([404, expect.stringContaining('a.txt')]);
      expect(link + Buffer.from(tokenOf(link), 'base64url') + reply.text).not.toContain('private');
    }
  });

  it('is 404 once it is altered', async () => {
    const app = await startWith({ 'a.txt': 'a', 'b.txt': 'b' });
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

  it('lasts its time and at most a quarter more, and is the same within that quarter', async () => {
    const app = await startWith({ a: 'x' });
    for (const [linkTtlMs, lifetime] of [
      [undefined, HOUR],
      [60_000, 60_000],
    ]) {
      const start = Math.ceil(Date.now() / HOUR) * HOUR;
      const at = (time, work) => (setClock(start + time), work());
      const make = () => app.link('a', { linkTtlMs, inline: true, cache: true });
      const first = await at(1, make);
      const reordered = () => app.link('a', { cache: true, inline: true, linkTtlMs });
      expect(await at(lifetime / 4, reordered)).toBe(first);
      expect(await at(lifetime / 4 + 1, make)).not.toBe(first);
      expect((await at(lifetime * 1.25, () => app.follow(first))).status).toBe(200);
      expect((await at(lifetime * 1.25 + 1, () => app.follow(first))).status).toBe(404);
    }
  });

  it('removes the file after one whole download, with removeAfter', async () => {
    const app = await startWith({ a: 'x' });
    const link = await app.link('a', { removeAfter: true });
    await app.follow(link, { method: 'HEAD' });
    expect((await app.follow(link)).text).toBe('x');
    await eventually(() => expect(app.saved()).toEqual([]));
    expect((await app.follow(link)).status).toBe(404);
  });

  it('is refused, with the cause, if it could not work', async () => {
    const app = await startWith({});
    for (const [options, cause] of [
      [{ linkTtlMs: 0 }, 'linkTtlMs must'],
      [{ linkTtlMs: Infinity }, 'linkTtlMs must'],
      [{ ttl: 5 }, 'ttl is not an option'],
      [{ cacheControl: 'a\r\nb: c' }, "cacheControl must be a header's value"],
      [{ filename: 'x'.repeat(9000) }, 'proxies take only 8000'],
    ])
      await expect(app.link('a', options)).rejects.toThrow(cause);
    for (const key of [undefined, '', '../a', '/etc/hosts'])
      await expect(app.link(key)).rejects.toMatchObject({ status: 404 });
  });
});

describe('the token', () => {
  const link = { key: 'users/7/a.txt', options: { inline: true }, expiresAt: 1_800_000_000_000 };

  it('keeps its format', () => {
    const token =
      'JEgyz3wu79w0j5MdmsPegZfiBoxb9OWW6SFgbSFyEZawmDOS5uoTumjXryiM4TnlnYuXWF8N4jtgG8R_sQsV4WHI6A';
    expect([sealLink('secret', link), openLink('secret', token)]).toEqual([token, link]);
  });

  it('shares no key stream with a token that differs in one letter', () => {
    const [one, other] = [link, { ...link, key: 'users/8/a.txt' }].map((each) =>
      Buffer.from(sealLink('secret', each), 'base64url'),
    );
    expect(one.filter((byte, at) => byte === other[at]).length).toBeLessThan(4);
  });
});

describe('the secret', () => {
  it('lets every server that has it serve the link, and no other', async () => {
    const [maker, same, other] = await Promise.all(
      ['one', 'one', 'two'].map((secret) => startWith({ a: 'x' }, { secret })),
    );
    const link = await maker.link('a');
    expect([await same.follow(link), await other.follow(link)]).toMatchObject([
      { text: 'x' },
      { status: 404 },
    ]);
  });

  it('is all that hundreds of links ask the stores for, and only once', async () => {
    const state = new MemoryState();
    const [first, second] = [
      await startWith({ a: 'x' }, { state }),
      await startWith({}, { state }),
    ];
    await first.link('a');
    const spies = [jest.spyOn(state, 'read'), jest.spyOn(state, 'swap')];
    fs.rmSync(second.dir, { recursive: true });
    const links = await Promise.all(Array.from({ length: 300 }, () => second.link('a')));
    await second.link('b');
    expect([spies.map((spy) => spy.mock.calls.length), fs.existsSync(second.dir)]).toEqual([
      [1, 0],
      false,
    ]);
    expect((await first.follow(links[0])).text).toBe('x');
  });

  it('lets a worker without HTTP make links', async () => {
    const app = await startWith({ a: 'x' }, { secret: 'one' });
    const options = { secret: 'one', uploadDir: scratch(), links: { publicUrl: app.origin } };
    @Module({ imports: [DextUploadModule.forRoot(options)] })
    class Worker {}
    const worker = await NestFactory.createApplicationContext(Worker, { logger: false });
    defer(() => worker.close());
    expect((await request(await worker.get(DownloadService).createLink('a'))).text).toBe('x');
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
    const link = await (await startWith({}, { secret: 'one' })).link('a');
    const app = await startWith({ a: 'x' }, { secret: 'one', links: false }, { module });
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
    const app = await startWith({ a: 'x' }, {}, { configure, logger });
    const link = await app.link('a');
    expect([link, (await app.follow(link)).text, warn.mock.calls]).toEqual([
      `${base}/dext/files/${tokenOf(link)}/a`,
      'x',
      [],
    ]);
  });

  it('stops the start-up under a prefix with a parameter, and says what to do', async () => {
    const configure = (nest) => (defer(() => nest.close()), nest.setGlobalPrefix(':tenant'));
    await expect(startWith({}, {}, { configure })).rejects.toThrow(`exclude: ['${exclude}']`);
  });

  it('follows path and publicUrl', async () => {
    const links = { path: '/media/', publicUrl: 'https://cdn.example/app/' };
    const configure = (nest) => nest.setGlobalPrefix('api');
    const app = await startWith({ a: 'x' }, { links }, { configure });
    const link = await app.link('a');
    expect(link).toBe(`https://cdn.example/app/api/media/${tokenOf(link)}/a`);
    expect((await app.follow(link.replace('https://cdn.example/app', ''))).text).toBe('x');
  });

  it.each([
    ['yes', 'links must be an object'],
    [{ path: '/' }, 'links.path must be a path'],
    [{ publicUrl: 'example.com' }, 'links.publicUrl must be an http(s) URL'],
    [{ decorators: { post: [] } }, 'links.decorators.post is not an option'],
  ])('refuses the option %j', (links: any, cause) => {
    expect(() => DextUploadModule.forRoot({ links })).toThrow(cause);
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
    const closed = await startWith({ a: 'x' }, {}, extras);
    const open = await startWith({ a: 'x' }, { links: { decorators: { get } } }, extras);
    expect([
      await closed.follow(closed.link('a')),
      await open.follow(open.link('a')),
      await open.follow(open.link('a'), { headers: { robot: '1' } }),
    ]).toMatchObject([{ status: 403 }, { text: 'x' }, { status: 403 }]);
  });

  it('outlasts a timeout interceptor', async () => {
    const limit = { intercept: (_context, next) => next.handle().pipe(timeout(400)) };
    const providers = [{ provide: APP_INTERCEPTOR, useValue: limit }];
    const app = await startWith({ large: bytesOf(24 * MiB) }, {}, { providers });
    const download = await startDownload(app.origin + (await app.link('large')));
    await sleep(500);
    expect([(await buffer(download)).length, app.errors]).toEqual([24 * MiB, []]);
  });
});

it('sends cacheControl with a file and its 304, but never with an error', async () => {
  const app = await startWith({ a: 'x' });
  const cacheControl = 'public, max-age=600';
  for (const urlOf of [app.link, app.downloadUrl]) {
    const ask = async (key, headers = {}) => {
      const reply = await app.follow(urlOf(key, { cacheControl }), { headers });
      return [reply.status, reply.headers['cache-control']];
    };
    expect([
      await ask('a'),
      await ask('a', { 'if-none-match': '*' }),
      await ask('a', { range: 'bytes=5-' }),
      await ask('missing'),
    ]).toEqual([
      [200, cacheControl],
      [304, cacheControl],
      [416, undefined],
      [404, undefined],
    ]);
  }
});

it('takes no notice of redirect on disk', async () => {
  const app = await startWith({ a: 'x' });
  for (const urlOf of [app.link, app.downloadUrl])
    expect(await app.follow(urlOf('a', { redirect: true }))).toMatchObject({
      status: 200,
      text: 'x',
    });
});
