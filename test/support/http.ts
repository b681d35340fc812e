import http from 'node:http';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import { defer } from './files.js';

export const BOUNDARY = '----TestBoundary7MA4YWxkTrZu0gW';
export const FORM_TYPE = `multipart/form-data; boundary=${BOUNDARY}`;

const join = (...pieces) => Buffer.concat(pieces.map((piece) => Buffer.from(piece)));

export const rawPart = (headers, body: any = '') =>
  join(`--${BOUNDARY}\r\n`, headers, '\r\n\r\n', body, '\r\n');

export const field = (name, value: any = '') =>
  rawPart(join('Content-Disposition: form-data; name="', name, '"'), value);

export const file = (name, filename, body: any = '', type = 'application/octet-stream') =>
  rawPart(
    join(
      'Content-Disposition: form-data; name="',
      name,
      '"; filename="',
      filename,
      `"\r\nContent-Type: ${type}`,
    ),
    body,
  );

export const form = (...parts) =>
  Buffer.concat([...parts.flat(), Buffer.from(`--${BOUNDARY}--\r\n`)]);

function begin(url, options) {
  const req = http.request(url, { agent: false, ...options });
  const reply = new Promise<any>((resolve, reject) => {
    req.on('error', reject).on('response', (res) =>
      buffer(res).then((bytes) => {
        const { statusCode: status, headers } = res;
        resolve({
          status,
          headers,
          type: headers['content-type'],
          bytes,
          get text() {
            return bytes.toString();
          },
        });
      }, reject),
    );
  });
  return { req, reply };
}

export function request(url, { body, ...options }: any = {}) {
  const { req, reply } = begin(url, options);
  req.end(body);
  return reply;
}

export const post = (url, body, headers = {}, options = {}) =>
  request(url, {
    method: 'POST',
    body,
    headers: { 'content-type': FORM_TYPE, ...headers },
    ...options,
  });

/** Sends the first `sent` bytes of a form, and stops there. A lost connection gives status 0. */
export function stall(url, body, sent, headers = {}, method = 'POST') {
  const { req, reply } = begin(url, {
    method,
    headers: { 'content-type': FORM_TYPE, 'content-length': body.length, ...headers },
  });
  const settled = reply.catch(() => ({ status: 0 }));
  const written = new Promise((resolve) => req.write(body.subarray(0, sent), resolve));
  defer(() => req.destroy());
  return {
    written,
    reply: settled,
    cut: () => void req.destroy(),
    send: (count) => void req.write(body.subarray(sent, (sent += count))),
    wake() {
      req.end(body.subarray(sent));
      return settled;
    },
  };
}

/** Gives a download whose body is not being read yet. */
export const startDownload = (url, options = {}) =>
  new Promise<http.IncomingMessage>((resolve, reject) =>
    http.get(url, { agent: false, ...options }, resolve).on('error', reject),
  );

export async function freePort() {
  const server = net.createServer();
  await new Promise<void>((resolve) => server.listen(0, '127.0.0.1', resolve));
  const { port } = server.address() as net.AddressInfo;
  await new Promise((resolve) => server.close(resolve));
  return port;
}

export function askForZip(url, vindexes, headers = {}) {
  const list = vindexes.map(encodeURIComponent).join(',');
  const body = new URLSearchParams({ DEXTUploadX5_VIndexes: list }).toString();
  return post(url, body, { 'content-type': 'application/x-www-form-urlencoded', ...headers });
}
