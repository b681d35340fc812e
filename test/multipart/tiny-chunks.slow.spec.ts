import net from 'node:net';
import { text } from 'node:stream/consumers';
import v8 from 'node:v8';
import vm from 'node:vm';
import { startApp } from '../support/app.js';
import { cleanUp, defer, eventually, MiB } from '../support/files.js';

afterEach(cleanUp);

const CONTENT = '0123456789'.repeat(10_000);

v8.setFlagsFromString('--expose-gc');
const collectGarbage = vm.runInNewContext('gc');
const liveHeap = () => (collectGarbage(), process.memoryUsage().heapUsed);
const byteByByte = (bytes) => bytes.replace(/./gs, '1\r\n$&\r\n');

const partHead = (parameter) =>
  `--b\r\nContent-Disposition: form-data; name="a"${parameter}\r\n\r\n`;
const FORM = { path: '/upload', type: 'multipart/form-data; boundary=b', tail: '\r\n--b--\r\n' };
const COMPRESS_FORM = {
  path: '/dext/compress',
  type: 'application/x-www-form-urlencoded',
  head: 'DEXTUploadX5_VIndexes=',
  tail: '',
};

it.each([
  ['a file under memoryThreshold', { ...FORM, head: partHead('; filename="a.txt"') }],
  ['a text field', { ...FORM, head: partHead('') }],
  ['the compress form', COMPRESS_FORM],
])('holds %s that comes in chunks of one byte in little memory', async (_, form) => {
  let request;
  let received;
  const app = await startApp(
    { memoryThreshold: MiB, compress: { resolve: (vindexes) => (([received] = vindexes), []) } },
    { handler: async ([file], body) => void (received = file ? await file.buffer() : body.a) },
  );
  app.nest.getHttpServer().on('request', (req) => (request = req));
  const socket = net.connect(Number(new URL(app.url).port), '127.0.0.1');
  defer(() => socket.destroy());
  const send = (bytes) => {
    socket.write(bytes);
    return eventually(
      () => request?.socket.bytesRead === socket.bytesWritten && request.readableLength === 0,
    );
  };
  await send(
    `POST ${form.path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n` +
      `Transfer-Encoding: chunked\r\nContent-Type: ${form.type}\r\n\r\n${byteByByte(form.head)}`,
  );
  const before = liveHeap();
  await send(byteByByte(CONTENT));
  // Kept one by one, the chunks take 10 MB of heap or more.
  expect(liveHeap() - before).toBeLessThan(4 * MiB);

  socket.write(`${byteByByte(form.tail)}0\r\n\r\n`);
  await text(socket);
  expect(String(received) === CONTENT).toBe(true);
});
