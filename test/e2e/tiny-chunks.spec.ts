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

it.each([
  ['a file under memoryThreshold', '; filename="a.txt"'],
  ['a text field', ''],
])('holds %s that comes in chunks of one byte in little memory', async (_, parameter) => {
  let request;
  const app = await startApp(
    { memoryThreshold: MiB },
    {
      configure: (nest) => nest.use((req, _res, next) => ((request = req), next())),
      handler: async ([file], body) => String(file ? await file.buffer() : body.a),
    },
  );
  const socket = net.connect(Number(new URL(app.url).port), '127.0.0.1');
  defer(() => socket.destroy());
  const send = (bytes) => {
    socket.write(bytes);
    return eventually(
      () => request?.socket.bytesRead === socket.bytesWritten && request.readableLength === 0,
    );
  };
  await send(
    'POST /upload HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n' +
      'Content-Type: multipart/form-data; boundary=b\r\n\r\n' +
      byteByByte(`--b\r\nContent-Disposition: form-data; name="a"${parameter}\r\n\r\n`),
  );
  const before = liveHeap();
  await send(byteByByte(CONTENT));
  // Kept one by one, the chunks take 10 MB of heap or more.
  expect(liveHeap() - before).toBeLessThan(4 * MiB);

  socket.write(`${byteByByte('\r\n--b--\r\n')}0\r\n\r\n`);
  expect((await text(socket)).endsWith(`\r\n\r\n${CONTENT}`)).toBe(true);
});
