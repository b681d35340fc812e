import fc from 'fast-check';
import { saveAll, startApp } from '../support/app.js';
import { bytesOf, cleanUp, eventually, sha } from '../support/files.js';
import { file, post, stall } from '../support/http.js';
import { digestOf, Tus } from '../support/tus.js';
import { Exts } from '../support/x5.js';

afterEach(cleanUp);

const EXTS_FAULTS = [
  'none',
  'lost reply',
  'cut',
  'stall',
  'wake',
  'repeat',
  'checksum',
  'two files',
  'too short',
  'too long',
  'altered key',
  'handler fails',
  'other server',
];

const TUS_FAULTS = [
  'none',
  'lost reply',
  'cut',
  'stall',
  'wake',
  'repeat',
  'checksum',
  'too long',
  'handler fails',
  'other server',
];

function stepsOf(faults) {
  const step = fc.record({
    fault: fc.constantFrom(...faults),
    length: fc.integer({ min: 1, max: 3000 }),
    pick: fc.nat(),
  });
  return fc.array(step, { maxLength: 14, size: 'max' });
}

it('EXTS saves each file whole and once, and takes back nothing, under any sequence of faults', async () => {
  let mustFail = false;
  const handler = (files) => (mustFail ? Promise.reject(new Error('injected')) : saveAll(files));
  const first = await startApp({}, { handler });
  const apps = [first, await startApp({ uploadDir: first.dir }, { handler })];
  let runs = 0;

  const property = fc.asyncProperty(fc.nat(8000), stepsOf(EXTS_FAULTS), async (size, steps) => {
    const name = `file-${runs++}`;
    const exts = new Exts(first.url, name, bytesOf(size, name), { withChecksum: true });
    const stalled = [];
    const delivered = [];
    let acknowledged = 0;
    const prepare = async () => {
      await exts.prepare();
      expect(exts.offset).toBeGreaterThanOrEqual(acknowledged);
    };
    // A request that was given up may still win the lease, and then preparing again is the answer.
    const expectRefusal = async (reply) => expect([400, 409]).toContain((await reply).status);
    await prepare();

    for (const { fault, length, pick } of steps) {
      const body = exts.blockBody(length);
      const isLast = exts.offset + length >= size;
      const rest = exts.bytes.subarray(exts.offset);
      if (fault === 'none' || fault === 'handler fails' || fault === 'lost reply') {
        mustFail = fault === 'handler fails';
        const reply = await (fault === 'lost reply' ? post(exts.url, body) : exts.send(body));
        mustFail = false;
        if (reply.status === 200) delivered.push(body);
        if (reply.status === 200 && isLast) expect(reply.text).toBe(name);
        acknowledged = Math.max(acknowledged, exts.offset);
        if (fault === 'none' && reply.status === 200) continue;
      } else if (fault === 'cut' || fault === 'stall') {
        const request = stall(exts.url, body, pick % (body.length - 4));
        await request.written;
        if (fault === 'cut') request.cut();
        else stalled.push(request);
      } else if (fault === 'wake') await stalled.pop()?.wake();
      else if (fault === 'repeat' && delivered.length > 0)
        await post(exts.url, delivered[pick % delivered.length]);
      else if (fault === 'checksum') await expectRefusal(exts.block(length, { checksum: 'AAAA' }));
      else if (fault === 'two files')
        await expectRefusal(exts.block(length, { extra: file('f', name, 'x') }));
      else if (fault === 'too short' && rest.length > 0)
        await expectRefusal(exts.block(size, { bytes: rest.subarray(0, -1) }));
      else if (fault === 'too long')
        await expectRefusal(exts.block(size, { bytes: Buffer.concat([rest, Buffer.of(1)]) }));
      else if (fault === 'altered key')
        await expectRefusal(exts.fork({ key: `x${exts.key}` }).block(size));
      else if (fault === 'other server') exts.url = apps[pick % 2].url;
      await prepare();
    }

    await eventually(async () => (await prepare(), (await exts.finish(2500)).text === name));
    await Promise.all(stalled.map((request) => request.wake()));
    expect(sha(first.read(name))).toBe(sha(exts.bytes));
    expect(first.saved()).toHaveLength(runs);
    await eventually(() => expect(first.tempBytes()).toEqual([]), 3000);
  });
  await fc.assert(property, { seed: 20261220, numRuns: 120, endOnFailure: true });
}, 90_000);

it('tus does so too, and never says that a file is whole before it is saved', async () => {
  let mustFail = false;
  const handler = (files) => (mustFail ? Promise.reject(new Error('injected')) : saveAll(files));
  const first = await startApp({ tus: true }, { handler });
  const apps = [first, await startApp({ tus: true, uploadDir: first.dir }, { handler })];
  let runs = 0;

  const modes = fc.record({ withChecksum: fc.boolean(), isDeferred: fc.boolean() });
  const sizes = fc.integer({ min: 1, max: 8000 });
  const property = fc.asyncProperty(
    sizes,
    modes,
    stepsOf(TUS_FAULTS),
    async (size, mode, steps) => {
      const name = `file-${runs++}`;
      const tus = new Tus(first.url, name, bytesOf(size, name), mode);
      const stalled = [];
      const earlier = [];
      let acknowledged = 0;
      const look = async () => {
        const { status, headers } = await tus.head();
        // A request that was given up may just have won the lease.
        if (status === 423) return look();
        expect([status, tus.offset >= acknowledged]).toEqual([200, true]);
        acknowledged = tus.offset;
        const isDone = headers['upload-offset'] === headers['upload-length'];
        if (isDone) expect(first.saved()).toContain(name);
        return isDone;
      };
      await (mode.isDeferred ? tus.createDeferred() : tus.create());

      for (const { fault, length, pick } of steps) {
        const bytes = tus.next(length);
        const last = tus.offset + length >= size ? { 'upload-length': size } : {};
        if (fault === 'none' || fault === 'handler fails' || fault === 'lost reply') {
          mustFail = fault === 'handler fails';
          earlier.push([tus.fork(), length, last]);
          await (fault === 'lost reply' ? tus.fork() : tus).patch(length, last);
          mustFail = false;
          acknowledged = tus.offset;
        } else if ((fault === 'cut' || fault === 'stall') && bytes.length > 0) {
          const request = tus.stall(pick % bytes.length, length, last);
          await request.written;
          if (fault === 'cut') request.cut();
          else stalled.push(request);
        } else if (fault === 'wake') await stalled.pop()?.wake();
        else if (fault === 'repeat' && earlier.length > 0) {
          const [client, ...settings] = earlier[pick % earlier.length];
          await client.fork().patch(...settings);
        } else if (fault === 'checksum') {
          const damaged = { 'upload-checksum': digestOf(bytes) };
          const { status } = await tus.patch(
            0,
            damaged,
            Buffer.from(bytes.map((byte) => byte ^ 1)),
          );
          if (bytes.length > 0) expect([409, 460]).toContain(status);
        } else if (fault === 'too long') {
          const { status } = await tus.patch(0, { 'upload-length': size }, bytesOf(size + 1));
          expect([409, 413]).toContain(status);
        } else if (fault === 'other server') tus.url = apps[pick % 2].url;
        await look();
      }

      while (!(await look())) await tus.patch(2500, { 'upload-length': size });
      await Promise.all(stalled.map((request) => request.wake()));
      expect([sha(first.read(name)), first.saved().length]).toEqual([sha(tus.bytes), runs]);
      await eventually(() => expect(first.tempBytes()).toEqual([]), 3000);
    },
  );
  await fc.assert(property, { seed: 20261220, numRuns: 40, endOnFailure: true });
}, 90_000);
