import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { startApp } from '../support/app.js';
import { bytesOf, cleanUp, defer, eventually, MiB, scratch, sha } from '../support/files.js';
import { askForZip, freePort, request } from '../support/http.js';
import { SENDERS } from '../support/x5.js';
import { readZip } from '../support/zip.js';

afterEach(cleanUp);

const BLOCK = /```nginx\n([^]*?)```/.exec(fs.readFileSync('docs/guides/deployment.md', 'utf8'))[1];
const trustProxy = { configure: (nest) => nest.set('trust proxy', 'loopback') };

async function startNginx(app, block = BLOCK) {
  const [folder, port] = [scratch(), await freePort()];
  const location = block.replace('http://127.0.0.1:3000', app.origin);
  const temp = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
    .map((kind) => `${kind}_temp_path ${folder};`)
    .join(' ');
  // As on a site that caches elsewhere, whose setting the block inherits.
  const cache = `proxy_cache_path ${folder}/cache keys_zone=site:1m; proxy_cache site;`;
  const server = `server { listen 127.0.0.1:${port}; ${location} }`;
  fs.writeFileSync(
    `${folder}/nginx.conf`,
    `daemon off; master_process off; pid ${folder}/pid; events {} http { access_log off; ${temp} ${cache} ${server} }`,
  );
  const nginx = spawn('nginx', ['-e', `${folder}/error.log`, '-c', `${folder}/nginx.conf`], {
    stdio: 'inherit',
  });
  defer(() => (nginx.kill(), once(nginx, 'exit')));
  const origin = `http://127.0.0.1:${port}`;
  await eventually(() => request(origin));
  return origin;
}

it('works behind the nginx settings of docs/guides/deployment.md', async () => {
  const options = { deniedExtensions: ['exe'], compress: { resolve: (keys) => keys } };
  const app = await startApp(options, trustProxy);
  const origin = await startNginx(app);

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
    const origin = await startNginx(await startApp({ tus: true }, trustProxy));
    const { head } = await createAndAsk(`${origin}/upload`);
    expect([head.status, head.headers.get('upload-metadata')]).toEqual([200, metadata]);
  });

  it.each([
    [/proxy_buffer_size.*\n.*proxy_buffers.*/, 502],
    [/proxy_cache off.*/, 409],
  ])('fails that HEAD without %s', async (lines, status) => {
    const app = await startApp({ tus: true }, trustProxy);
    const origin = await startNginx(app, BLOCK.replace(lines, ''));
    expect((await createAndAsk(`${origin}/upload`)).head.status).toBe(status);
  });

  it('puts a stripped prefix back', async () => {
    const app = await startApp({ tus: true }, trustProxy);
    const block = BLOCK.replace('location /', 'location /api/')
      .replace(':3000;', ':3000/;')
      .replace('# proxy_redirect', 'proxy_redirect');
    const origin = await startNginx(app, block);
    const { url, head } = await createAndAsk(`${origin}/api/upload?album=1`);
    expect(url).toMatch(new RegExp(`^${origin}/api/upload/dext-tus/[\\w-]+\\?album=1$`));
    expect(head.status).toBe(200);
  });
});
