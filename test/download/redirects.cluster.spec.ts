import { buffer } from 'node:stream/consumers';
import { PutObjectCommand } from '@aws-sdk/client-s3';
import { startApp } from '../support/app.js';
import { cleanUp, eventually, writeTree } from '../support/files.js';
import { request } from '../support/http.js';
import { appOn, storageOn } from '../support/on-s3.js';
import { useS3 } from '../support/servers.js';
import { SENDERS } from '../support/x5.js';
import { zipTexts } from '../support/zip.js';

const DAY = 86_400;

const s3 = useS3();
afterEach(cleanUp);

describe.each(['send', 'a link'])('redirect, by %s', (way) => {
  async function startWith(...keys) {
    const app = await appOn(s3, { links: true });
    const { bucket: Bucket, prefix } = app.settings;
    for (const key of keys)
      await app.client.send(new PutObjectCommand({ Bucket, Key: prefix + key, Body: '0123456' }));
    const urlOf = async (key, options) =>
      way === 'send'
        ? app.downloadUrl(key, options)
        : app.origin + (await app.downloads.createLink(key, options));
    const ask = async (key, options = {}, settings = {}) =>
      request(await urlOf(key, { redirect: true, ...options }), settings);
    return { ...app, ask };
  }

  it("leads to the bucket, which keeps the file's name, type and caching", async () => {
    const key = '문서/100% 보고서 #1+?.pdf';
    const app = await startWith(key, 'page.html');
    for (const [each, options] of [
      [key, {}],
      [key, { inline: true, filename: '사진 "1".png', cacheControl: 'public, max-age=60' }],
      ['100% 보고서 #1+?.pdf', { root: '문서', contentType: 'text/csv; charset=euc-kr' }],
      ['page.html', {}],
    ] as const) {
      const reply = await app.ask(each, options);
      expect([reply.status, reply.headers['cache-control'], reply.text]).toEqual([
        302,
        'no-store, no-transform',
        '',
      ]);
      const { port, searchParams } = new URL(reply.headers.location);
      expect(Number(port)).toBe(app.proxy.port);
      const seconds = Number(searchParams.get('X-Amz-Expires'));
      if (way === 'send') expect(seconds).toBe(900);
      else expect([seconds > 3590, seconds <= 4500]).toEqual([true, true]);

      const essence = ({ status, text, type, headers }) => [
        ...[status, text, type],
        ...['content-disposition', 'cache-control', 'etag'].map((name) => headers[name]),
      ];
      expect(essence(await request(reply.headers.location))).toEqual(
        essence(await app.ask(each, { ...options, redirect: false })),
      );
    }
  });

  it('leaves a range to the bucket, unless the file has changed since its start', async () => {
    const app = await startWith('a.mp4');
    const { etag } = (await app.ask('a.mp4', {}, { method: 'HEAD' })).headers;
    const headers = { range: 'bytes=2-3', 'if-range': etag };
    const { location } = (await app.ask('a.mp4', {}, { headers })).headers;
    expect([
      await request(location, { headers }),
      await app.ask('a.mp4', {}, { headers: { ...headers, 'if-range': '"older"' } }),
    ]).toMatchObject([
      { status: 206, text: '23' },
      { status: 200, text: '0123456' },
    ]);
  });

  it('answers by itself what a bucket cannot', async () => {
    const app = await startWith('a.png', 'a.svg', 'a.html');
    const sandboxed = { status: 200, headers: { 'content-security-policy': 'sandbox' } };
    expect([
      await app.ask('a.png', {}, { method: 'HEAD' }),
      await app.ask('missing.png'),
      await app.ask('a.svg', { inline: true }),
      await app.ask('a.html', { inline: true }),
      await app.ask('a.png', { inline: true, contentType: 'text/html' }),
      await app.ask('a.png', {}, { headers: { 'if-none-match': '*' } }),
      await app.ask('a.png', { ranges: false }, { headers: { range: 'bytes=2-3' } }),
      await app.ask('a.png', { removeAfter: true, ranges: true }),
    ]).toMatchObject([
      { status: 200, headers: { 'content-length': '7' } },
      { status: 404 },
      sandboxed,
      sandboxed,
      sandboxed,
      { status: 304 },
      { status: 200, text: '0123456' },
      { status: 200, text: '0123456' },
    ]);
    await eventually(async () => expect(await app.saved()).toEqual(['a.html', 'a.svg']));
  });
});

describe('a link on S3', () => {
  async function startPinning() {
    const app = await appOn(s3, { links: { pin: true } });
    await SENDERS.form(app.url, 'a.mp4', 'video');
    const link = async (options) => app.origin + (await app.downloads.createLink('a.mp4', options));
    return { ...app, link };
  }

  it('redirects to a URL that lasts as long as it does, and at most the week that S3 allows', async () => {
    const app = await startPinning();
    for (const [lifetime, least, most] of [
      [60, 50, 75],
      [DAY, DAY - 10, DAY * 1.25],
      [30 * DAY, 7 * DAY, 7 * DAY],
    ]) {
      const link = await app.link({ redirect: true, linkTtlMs: lifetime * 1000 });
      const { location } = (await request(link)).headers;
      const seconds = Number(new URL(location).searchParams.get('X-Amz-Expires'));
      expect(seconds).toBeGreaterThanOrEqual(least);
      expect(seconds).toBeLessThanOrEqual(most);
      expect((await request(location)).text).toBe('video');
    }
  });

  it('is pinned to its file, even if a later one has the same bytes', async () => {
    const app = await startPinning();
    const links = [await app.link({}), await app.link({ redirect: true })];
    const statuses = () => Promise.all(links.map(async (link) => (await request(link)).status));
    expect(await statuses()).toEqual([200, 302]);
    await app.downloads.remove('a.mp4');
    expect((await SENDERS.form(app.url, 'a.mp4', 'video')).text).toBe('a.mp4');
    expect(await statuses()).toEqual([404, 404]);
  });
});

it("redirects to a named store's bucket, and zips its files with those on disk", async () => {
  const { storage, client, settings } = await storageOn(s3);
  const app = await startApp({ links: true, stores: { cloud: { storage } } });
  writeTree(app.dir, { a: 'on disk' });
  const object = { Bucket: settings.bucket, Key: `${settings.prefix}a`, Body: 'in the bucket' };
  await client.send(new PutObjectCommand(object));
  const options = { store: 'cloud', redirect: true };
  const link = app.origin + (await app.downloads.createLink('a', options));
  for (const url of [app.downloadUrl('a', options), link])
    expect((await request((await request(url)).headers.location)).text).toBe('in the bucket');
  const zip = await buffer(app.zips.zip(['a', { key: 'a', store: 'cloud' }]));
  expect(zipTexts(zip)).toEqual({ a: 'on disk', 'a (1)': 'in the bucket' });
});
