import { createHash } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import { readObject } from '../../../lib/storage/s3/read-object.js';
import { S3Connection } from '../../../lib/storage/s3/s3-connection.js';
import { s3Client } from '../../support/backends.js';
import { bytesOf, cleanUp, defer, KiB, sha } from '../../support/files.js';

afterEach(cleanUp);

// Several reads long, so that some bytes are taken before the check fails.
const BYTES = bytesOf(300 * KiB);
const flipped = (bytes) => Buffer.concat([Buffer.of(bytes[0] ^ 1), bytes.subarray(1)]);

/** Reads from a server that states each range's checksum, and leaves the body to `send`. */
async function read(send, chunks = []) {
  let tries = 0;
  const server = http.createServer((req, res) => {
    const start = Number(/\d+/.exec(req.headers.range)[0]);
    const bytes = BYTES.subarray(start);
    res.writeHead(206, {
      etag: '"1"',
      'content-range': `bytes ${start}-${BYTES.length - 1}/${BYTES.length}`,
      'x-amz-checksum-sha256': createHash('sha256').update(bytes).digest('base64'),
    });
    send(res, bytes, ++tries);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const client = s3Client((server.address() as any).port);
  defer(() => (client.destroy(), server.close()));
  const address = { Bucket: 'files', Key: 'a' };
  for await (const chunk of readObject(new S3Connection(client, 'files'), address))
    chunks.push(chunk);
  return chunks;
}

it.each([
  ['fails its checksum', (res, bytes) => res.end(flipped(bytes))],
  [
    'breaks off before its checksum is compared',
    (res, bytes) => res.write(flipped(bytes).subarray(0, KiB), () => res.socket.end()),
  ],
])('fetches all of a window again that %s', async (_, spoil) => {
  const chunks = await read((res, bytes, tries) =>
    tries > 1 ? res.end(bytes) : spoil(res, bytes),
  );
  expect(sha(Buffer.concat(chunks))).toBe(sha(BYTES));
});

it('gives no byte of a window that is wrong each time', async () => {
  const chunks = [];
  await expect(read((res, bytes) => res.end(flipped(bytes)), chunks)).rejects.toMatchObject({
    code: 'STORAGE_UNAVAILABLE',
  });
  expect(chunks).toHaveLength(0);
});

it('joins a window that comes a byte at a time', async () => {
  const chunks = await read(async (res, bytes) => {
    for (const byte of bytes.subarray(0, 300)) {
      await new Promise((sent) => res.write(Buffer.of(byte), () => setImmediate(sent)));
    }
    res.end(bytes.subarray(300));
  });
  expect(sha(Buffer.concat(chunks))).toBe(sha(BYTES));
  expect(chunks.length).toBeLessThan(50);
});
