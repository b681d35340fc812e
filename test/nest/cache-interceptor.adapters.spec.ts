import { CacheInterceptor, CacheModule } from '@nestjs/cache-manager';
import { APP_INTERCEPTOR } from '@nestjs/core';
import { map, of } from 'rxjs';
import { startApp } from '../support/app.js';
import { cleanUp, writeTree } from '../support/files.js';
import { askForZip, request } from '../support/http.js';
import { Tus } from '../support/tus.js';
import { zipTexts } from '../support/zip.js';

afterAll(cleanUp);

const OPTIONS = { links: true, tus: true, compress: { resolve: (keys) => keys } };
const envelope = { intercept: (_context, next) => next.handle().pipe(map((data) => ({ data }))) };

describe.each([
  [
    'outside ours',
    {
      providers: [
        { provide: APP_INTERCEPTOR, useClass: CacheInterceptor },
        { provide: APP_INTERCEPTOR, useValue: envelope },
      ],
    },
  ],
  [
    'inside ours',
    {
      providers: [CacheInterceptor],
      configure: (nest) => nest.useGlobalInterceptors(nest.get(CacheInterceptor), envelope),
    },
  ],
])('behind a CacheInterceptor and an envelope %s', (_, extras) => {
  let app;
  beforeAll(async () => {
    app = await startApp(OPTIONS, { imports: [CacheModule.register()], ...extras });
  });
  afterEach(() => expect(app.errors).toEqual([]));

  it('a link answers each request by itself', async () => {
    writeTree(app.dir, { a: '0123' });
    const link = app.origin + (await app.downloads.createLink('a'));
    const replies = [await request(link), await request(link, { headers: { range: 'bytes=2-' } })];
    await app.downloads.remove('a');
    expect([...replies, await request(link)]).toMatchObject([
      { status: 200, text: '0123' },
      { status: 206, text: '23', headers: { 'x-cache': 'HIT' } },
      { status: 404 },
    ]);
  });

  it('a zip link works until it is used', async () => {
    writeTree(app.dir, { b: 'x' });
    const link = (await askForZip(app.zipUrl, ['b'])).text;
    expect((await request(link, { headers: { 'if-none-match': '*' } })).status).toBe(304);
    expect(zipTexts((await request(link)).bytes)).toEqual({ b: 'x' });
    expect((await request(link)).status).toBe(404);
  });

  it("each GET of a tus upload gives the handler's reply", async () => {
    const tus = new Tus(app.url, 'c', Buffer.from('data'));
    await tus.upload();
    const reply = { status: 200, text: '{"data":"c"}' };
    expect([await request(tus.location), await request(tus.location)]).toMatchObject([
      reply,
      reply,
    ]);
  });
});

it('serves no link past an interceptor that has refused it', async () => {
  const refuse = {
    intercept(context) {
      const res = context.switchToHttp().getResponse().status(403);
      setImmediate(() => res.send('Refused'));
      return of(undefined);
    },
  };
  const app = await startApp(OPTIONS, { configure: (nest) => nest.useGlobalInterceptors(refuse) });
  writeTree(app.dir, { a: 'x' });
  const link = app.origin + (await app.downloads.createLink('a'));
  expect(await request(link)).toMatchObject({ status: 403, text: 'Refused' });
});
