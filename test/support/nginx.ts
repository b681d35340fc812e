import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import { defer, eventually, scratch } from './files.js';
import { freePort } from './http.js';

/** The `location` block that the manual recommends. */
export const MANUAL_BLOCK = /```nginx\n([^]*?)```/.exec(
  fs.readFileSync('docs/guides/deployment.md', 'utf8'),
)[1];

/** Starts real nginx before `upstream`, and gives its origin. With `http2` it has a self-signed certificate. */
export async function startNginx(upstream, block = MANUAL_BLOCK, { http2 = false } = {}) {
  const [folder, port] = [scratch(), await freePort()];
  const location = block.replace('http://127.0.0.1:3000', upstream);
  const temp = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
    .map((kind) => `${kind}_temp_path ${folder};`)
    .join(' ');
  // As on a site that caches elsewhere, whose setting the block inherits.
  const cache = `proxy_cache_path ${folder}/cache keys_zone=site:1m; proxy_cache site;`;
  const tls = http2 ? `ssl http2; keepalive_requests 100000; ${certificateIn(folder)}` : ';';
  const server = `server { listen 127.0.0.1:${port} ${tls} ${location} }`;
  fs.writeFileSync(
    `${folder}/nginx.conf`,
    `daemon off; master_process off; pid ${folder}/pid; events {} http { access_log off; ${temp} ${cache} ${server} }`,
  );
  const nginx = spawn('nginx', ['-e', `${folder}/error.log`, '-c', `${folder}/nginx.conf`], {
    stdio: 'inherit',
  });
  const exited = once(nginx, 'exit');
  defer(() => (nginx.kill(), exited));
  await eventually(async () => {
    const socket = net.connect(port, '127.0.0.1');
    await once(socket, 'connect').finally(() => socket.destroy());
  });
  return `${http2 ? 'https' : 'http'}://127.0.0.1:${port}`;
}

function certificateIn(folder) {
  const request = 'req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout key -out cert';
  execFileSync('openssl', request.split(' '), { cwd: folder, stdio: 'ignore' });
  return `ssl_certificate ${folder}/cert; ssl_certificate_key ${folder}/key;`;
}
