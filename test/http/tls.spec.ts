import { once } from 'node:events';
import https from 'node:https';
import { PassThrough } from 'node:stream';
import tls from 'node:tls';
import { startApp } from '../support/app.js';
import { bytesOf, cleanUp, defer, KiB } from '../support/files.js';

afterEach(cleanUp);

// A shared key needs no certificate.
const psk = bytesOf(32);
const TLS = { ciphers: 'PSK-AES128-GCM-SHA256', maxVersion: 'TLSv1.2' } as const;

it.each([
  ['resets a download that breaks', (source) => source.destroy(new Error('Lost.')), 'ECONNRESET'],
  ['closes a whole download in good order', (source) => source.end(), 'end'],
])('over TLS and HTTP/1.0, %s', async (_, finish, outcome) => {
  const source = new PassThrough();
  source.write(bytesOf(KiB));
  const download = (service, res) => service.send(res, source, { filename: 'a.bin' });
  const app = await startApp({}, { download });
  const server = https.createServer({ ...TLS, pskCallback: () => psk }, (req, res) =>
    app.nest.getHttpServer().emit('request', req, res),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const socket = tls.connect((server.address() as any).port, '127.0.0.1', {
    ...TLS,
    pskCallback: () => ({ psk, identity: 'test' }),
    checkServerIdentity: () => undefined,
  });
  defer(() => (socket.destroy(), server.close()));

  socket.write('GET /download HTTP/1.0\r\n\r\n');
  expect(String(await once(socket, 'data'))).toMatch(/^HTTP\/1.1 200/);
  finish(source);
  const ending = once(socket, 'end').then(() => 'end');
  expect(await ending.catch(({ code }) => code)).toBe(outcome);
});
