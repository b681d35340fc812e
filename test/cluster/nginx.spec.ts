import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { startApp } from '../support/app.js';
import { bytesOf, cleanUp, defer, eventually, MiB, scratch, sha } from '../support/files.js';
import { askForZip, freePort, request } from '../support/http.js';
import { SENDERS } from '../support/x5.js';
import { readZip } from '../support/zip.js';

afterEach(cleanUp);

it('works behind the nginx settings of docs/deployment.md', async () => {
  const options = { deniedExtensions: ['exe'], compress: { resolve: (keys) => keys } };
  const app = await startApp(options, { configure: (nest) => nest.set('trust proxy', 'loopback') });
  const [folder, port] = [scratch(), await freePort()];
  const location = /```nginx\n([^]*?)```/
    .exec(fs.readFileSync('docs/deployment.md', 'utf8'))[1]
    .replace('http://127.0.0.1:3000', app.origin);
  const temp = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
    .map((kind) => `${kind}_temp_path ${folder};`)
    .join(' ');
  const server = `server { listen 127.0.0.1:${port}; ${location} }`;
  fs.writeFileSync(
    `${folder}/nginx.conf`,
    `daemon off; master_process off; pid ${folder}/pid; events {} http { access_log off; ${temp} ${server} }`,
  );
  const nginx = spawn('nginx', ['-e', `${folder}/error.log`, '-c', `${folder}/nginx.conf`], {
    stdio: 'inherit',
  });
  defer(() => (nginx.kill(), once(nginx, 'exit')));
  const origin = `http://127.0.0.1:${port}`;
  await eventually(() => request(origin));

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
