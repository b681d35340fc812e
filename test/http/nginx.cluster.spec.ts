import { UnauthorizedException } from '@nestjs/common';
import { startApp } from '../support/app.js';
import { bytesOf, cleanUp, MiB, sha } from '../support/files.js';
import { askForZip, request } from '../support/http.js';
import { MANUAL_BLOCK, startNginx } from '../support/nginx.js';
import { SENDERS } from '../support/x5.js';
import { readZip } from '../support/zip.js';

afterEach(cleanUp);

const trustProxy = { configure: (nest) => nest.set('trust proxy', 'loopback') };

it('works behind the nginx settings of docs/guides/deployment.md', async () => {
  const options = { deniedExtensions: ['exe'], compress: { resolve: (keys) => keys } };
  const app = await startApp(options, trustProxy);
  const origin = await startNginx(app.origin);

  const bytes = bytesOf(30 * MiB);
  for (const [mode, send] of Object.entries(SENDERS)) {
    expect((await send(`${origin}/upload`, `${mode}.jpg`, bytes)).text).toBe(`${mode}.jpg`);
    expect(await send(`${origin}/upload`, 'a.exe', bytes)).toMatchObject({
      status: 415,
      text: expect.stringContaining('a.exe'),
    });
  }
  const link = (await askForZip(`${origin}/dext/compress`, app.saved())).text;
  expect(link).toContain(origin);
  expect(readZip((await request(link)).bytes).map((entry) => sha(entry.bytes))).toEqual(
    Array(3).fill(sha(bytes)),
  );
});

describe("a guard's refusal of forms of 10 MiB", () => {
  async function statusesBehind(block) {
    const refuse = () => Promise.reject(new UnauthorizedException());
    const configure = (nest) => nest.useGlobalGuards({ canActivate: refuse });
    const origin = await startNginx((await startApp({}, { configure })).origin, block);
    const bytes = bytesOf(10 * MiB);
    const statuses = new Set();
    for (let count = 0; count < 60 && !statuses.has(502); count++)
      statuses.add((await SENDERS.form(`${origin}/upload`, 'a.bin', bytes)).status);
    return [...statuses];
  }

  it('reaches the client every time', async () => {
    expect(await statusesBehind(MANUAL_BLOCK)).toEqual([401]);
  });

  it('can become 502 without the Connection header', async () => {
    const block = MANUAL_BLOCK.replace(/proxy_set_header Connection.*/, '');
    expect(await statusesBehind(block)).toContain(502);
  });
});

describe('tus behind those settings', () => {
  const TUS = { 'Tus-Resumable': '1.0.0' };
  const metadata = `filename ${btoa('a.txt')},note ${btoa('n'.repeat(6000))}`;

  /** Creates an upload with nearly the most metadata, and asks where it stands. */
  async function createAndAsk(endpoint) {
    const headers = { ...TUS, 'Upload-Length': '5', 'Upload-Metadata': metadata };
    const url = (await fetch(endpoint, { method: 'POST', headers })).headers.get('location');
    return { url, head: await fetch(url, { method: 'HEAD', headers: TUS }) };
  }

  it('answers a HEAD with long metadata, on a site that has a cache', async () => {
    const origin = await startNginx((await startApp({ tus: true }, trustProxy)).origin);
    const { head } = await createAndAsk(`${origin}/upload`);
    expect([head.status, head.headers.get('upload-metadata')]).toEqual([200, metadata]);
  });

  it.each([
    [/proxy_buffer_size.*\n.*proxy_buffers.*/, 502],
    [/proxy_cache off.*/, 409],
  ])('fails that HEAD without %s', async (lines, status) => {
    const app = await startApp({ tus: true }, trustProxy);
    const origin = await startNginx(app.origin, MANUAL_BLOCK.replace(lines, ''));
    expect((await createAndAsk(`${origin}/upload`)).head.status).toBe(status);
  });

  it('puts a stripped prefix back', async () => {
    const app = await startApp({ tus: true }, trustProxy);
    const block = MANUAL_BLOCK.replace('location /', 'location /api/')
      .replace(':3000;', ':3000/;')
      .replace('# proxy_redirect', 'proxy_redirect');
    const origin = await startNginx(app.origin, block);
    const { url, head } = await createAndAsk(`${origin}/api/upload?album=1`);
    expect(url).toMatch(new RegExp(`^${origin}/api/upload/dext-tus/[\\w-]+\\?album=1$`));
    expect(head.status).toBe(200);
  });
});
