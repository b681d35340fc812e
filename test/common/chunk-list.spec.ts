import { PassThrough, Readable } from 'node:stream';
import fc from 'fast-check';
import { ChunkList } from '../../lib/common/chunk-list.js';
import { Backpressure } from '../../lib/http/backpressure.js';
import { ChunkQueue } from '../../lib/http/chunk-queue.js';
import { cut } from '../../lib/storage/s3/cuts.js';
import { bytesOf, KiB, MiB, sha } from '../support/files.js';

const BYTES = bytesOf(200 * KiB);
const oneByOne = (bytes) => Array.from(bytes, (_, at) => bytes.subarray(at, at + 1));
const memoryOf = (chunks) =>
  [...new Set<any>(chunks.map(({ buffer }) => buffer))].reduce((sum, m) => sum + m.byteLength, 0);

it('gives the bytes back in order, and never changes those that it has given', () => {
  const size = fc.oneof(fc.nat(5), fc.nat(3 * KiB));
  const steps = fc.array(fc.tuple(size, fc.option(size, { freq: 2 })), { maxLength: 60 });
  fc.assert(
    fc.property(steps, (sizes) => {
      const list = new ChunkList();
      const taken = [];
      let [added, left] = [0, 0];
      for (const [adding, taking] of sizes) {
        list.add(Buffer.from(BYTES.subarray(added, (added += adding))));
        if (taking !== null) taken.push(...list.take(taking));
        left = Math.max(0, left + adding - (taking ?? 0));
        expect(list.length).toBe(left);
      }
      expect(sha(Buffer.concat([...taken, list.takeBuffer()]))).toBe(sha(BYTES.subarray(0, added)));
    }),
  );
});

it("does not copy an ordinary chunk, a packet or HTTP/2's slice of a read", () => {
  const read = Buffer.alloc(64 * KiB);
  const chunks = [read, Buffer.alloc(1460), read.subarray(9, 16 * KiB)];
  const list = new ChunkList();
  for (const chunk of chunks) list.add(chunk);
  expect(list.take().map((chunk) => chunks.indexOf(chunk))).toEqual([0, 1, 2]);
});

it.each([1, 2 * KiB])('lets go of the parent of a slice of %i bytes', (size) => {
  const list = new ChunkList();
  for (let count = 0; count < 50; count++) list.add(Buffer.alloc(64 * KiB).subarray(0, size));
  expect(memoryOf(list.take())).toBeLessThanOrEqual(2 * 50 * size);
});

it('joins single bytes that wait for the storage', () => {
  const backpressure = new Backpressure(new PassThrough());
  const queue = new ChunkQueue(backpressure);
  for (const byte of oneByOne(BYTES)) queue.add(byte);
  const batch = queue.take(Infinity);
  backpressure.close();
  expect(batch.length).toBeLessThan(30);
  expect(sha(Buffer.concat(batch))).toBe(sha(BYTES));
});

it("cuts S3's pieces from a batch of more chunks than a call takes arguments", async () => {
  const cuts = await Readable.from(cut(Readable.from([oneByOne(BYTES)]), MiB)).toArray();
  expect(cuts.map(({ bytes }) => sha(bytes))).toEqual([sha(BYTES)]);
});
