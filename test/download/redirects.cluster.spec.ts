import { PutObjectCommand } from '@aws-sdk/client-s3';
import { cleanUp, eventually } from '../support/files.js';
import { request } from '../support/http.js';
import { appOn } from '../support/on-s3.js';
import { useS3 } from '../support/servers.js';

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
      expect(Number(searchParams.get('X-Amz-Expires'))).toBeLessThanOrEqual(900);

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
