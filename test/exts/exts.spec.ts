import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { BadRequestException, RequestTimeoutException } from '@nestjs/common';
import { DiskState } from '../../lib/state/disk/disk-state.js';
import { saveAll, startApp } from '../support/app.js';
import { bytesOf, cleanUp, eventually, filesUnder, KiB, latch, sha } from '../support/files.js';
import { field, file, form, post, stall } from '../support/http.js';
import { actionText, checksumOf, Exts } from '../support/x5.js';

afterEach(cleanUp);

const BLOCK = 64 * KiB;
const BYTES = bytesOf(3.5 * BLOCK);
const JUNK = bytesOf(BLOCK, 'junk');

/** An app, and an upload to it that has `blocks` blocks acknowledged. */
async function begin(blocks, options = {}, extras = {}, settings = {}) {
  const app = await startApp(options, extras);
  const exts = new Exts(app.url, 'f.bin', BYTES, settings);
  await exts.prepare();
  for (let count = 0; count < blocks; count++) await exts.block(BLOCK);
  expect(exts.offset).toBe(blocks * BLOCK);
  return { app, exts };
}

function expectSaved(app, reply, handlerRuns = 1, bytes = BYTES) {
  expect(reply).toMatchObject({ status: 200, text: 'f.bin' });
  expect([app.saved(), app.calls.length, app.tempBytes()]).toEqual([['f.bin'], handlerRuns, []]);
  expect(sha(app.read('f.bin'))).toBe(sha(bytes));
}

/** Starts a block and waits until the server has written some of it. */
async function stallInBlock(app, exts, changes = {}) {
  const body = exts.blockBody(BLOCK, changes);
  const before = app.tempSize();
  const request = stall(app.url, body, body.length - BLOCK / 4);
  await eventually(() => app.tempSize() > before);
  return request;
}

it.each([0, 1, BLOCK, BLOCK + 1, 3 * BLOCK])('uploads %i bytes', async (size) => {
  const app = await startApp({ fsync: true });
  const bytes = bytesOf(size);
  expectSaved(
    app,
    await new Exts(app.url, 'f.bin', bytes, { withChecksum: true }).upload(BLOCK),
    1,
    bytes,
  );
});

it("hands over X5's fields and the record's path, and stores no licence key", async () => {
  const handler = ([item]) => JSON.parse(fs.readFileSync(item.metaPath, 'utf8'));
  const app = await startApp({}, { handler });
  const reply = await new Exts(app.url, 'a.pdf', BYTES, {
    folder: 'docs',
    metadata: 'k[SPLT]v',
  }).upload(BLOCK);
  expect(app.calls[0].files).toMatchObject([
    {
      originalName: 'a.pdf',
      size: BYTES.length,
      mimetype: 'application/pdf',
      controlId: 'dext5',
      uniqueId: 'u1',
      folder: 'docs',
      metadata: { k: 'v' },
    },
  ]);
  expect(JSON.parse(reply.text)).toMatchObject({
    version: 1,
    size: BYTES.length,
    offset: BYTES.length,
  });
  expect(filesUnder(app.dir).map(app.read).join()).not.toContain('not-a-real-licence');
});

it('stores nothing for preparing', async () => {
  expect((await begin(0)).app.leftovers()).toEqual([]);
});

it('finishes on an empty last block', async () => {
  const { app, exts } = await begin(3);
  await exts.block(BLOCK, { isLast: false });
  await exts.prepare();
  expect([exts.offset, app.calls]).toEqual([BYTES.length, []]);
  expectSaved(app, await exts.finish(BLOCK));
});

it.each(["a$'b.bin", 'a$`b.bin', 'a$&.exe$$.bin', 'a.{3}.bin'])(
  'takes %s from the file part when the action is garbled',
  async (name) => {
    // The damage that String.replace does when a name is its replacement.
    const action = (...values) =>
      [...values.slice(0, 3), `/dx5fakepath/${name}`, values[3], -1].reduce(
        (text, value, index) => text.replace(new RegExp(`\\{${index}\\}`, 'g'), String(value)),
        'type={0}\r\nkey={1}\r\nname={2}\r\nlocal={3}\r\nsize={4}\r\nmodified={5}',
      );
    const app = await startApp({ allowedExtensions: ['bin'] });
    expect((await new Exts(app.url, name, BYTES, { action }).upload(BLOCK)).text).toBe(name);
    expect(sha(app.read(name))).toBe(sha(BYTES));
  },
);

describe('resumes', () => {
  it('after a cut connection, from the last whole block', async () => {
    const { app, exts } = await begin(1);
    (await stallInBlock(app, exts, { bytes: JUNK })).cut();
    await exts.prepare();
    expect(exts.offset).toBe(BLOCK);
    expectSaved(app, await exts.finish(BLOCK));
  });

  it('after a lost reply, past the block that got through', async () => {
    const { app, exts } = await begin(1);
    await exts.fork().block(BLOCK);
    await exts.prepare();
    expect(exts.offset).toBe(2 * BLOCK);
    expectSaved(app, await exts.finish(BLOCK));
  });

  it.each([1000, 10 * BLOCK])('with blocks of %i bytes instead', async (size) => {
    const { app, exts } = await begin(2);
    expectSaved(app, await exts.upload(size));
  });

  it('from 0 if the bytes have been lost', async () => {
    const { app, exts } = await begin(2);
    fs.truncateSync(`${app.dir}/.tmp/${app.tempBytes()[0]}`, 10);
    await exts.prepare();
    expect(exts.offset).toBe(0);
    expectSaved(app, await exts.finish(BLOCK));
  });
});

describe('a block sent again', () => {
  it('changes nothing, whatever it holds', async () => {
    const { app, exts } = await begin(1);
    const earlier = exts.fork();
    await exts.block(BLOCK);
    await earlier.block(BLOCK, { bytes: JUNK });
    expect(earlier.offset).toBe(2 * BLOCK);
    expectSaved(app, await exts.finish(BLOCK));
  });

  it('adds only what is new when it is larger', async () => {
    const { app, exts } = await begin(1, {}, {}, { withChecksum: true });
    await exts.fork().block(BLOCK);
    expectSaved(app, await exts.block(10 * BLOCK));
  });

  it('makes one file when its copies come at the same moment', async () => {
    const { app, exts } = await begin(3);
    const replies = await Promise.all([0, 1, 2, 3].map(() => exts.fork().block(BLOCK)));
    for (const { status, text } of replies) expect(status === 409 || text === 'f.bin').toBe(true);
    expectSaved(app, await exts.upload(BLOCK));
  });
});

describe('a stalled request', () => {
  it('is cut off at once by preparing', async () => {
    const { app, exts } = await begin(1);
    const stalled = await stallInBlock(app, exts, { bytes: JUNK });
    await exts.prepare();
    expect(await stalled.reply).toMatchObject({ status: 409 });
    expectSaved(app, await exts.finish(BLOCK));
  });

  describe.each(['went on', 'finished'])('that wakes after the upload %s', (when) => {
    it.each([
      ['in its bytes', (app, exts) => stallInBlock(app, exts, { bytes: JUNK })],
      [
        'before its action',
        (app, exts) => stall(app.url, exts.blockBody(BLOCK, { bytes: JUNK }), 100),
      ],
      [
        'just before its bytes',
        (app, exts) => {
          const body = exts.blockBody(BLOCK, { bytes: JUNK });
          return stall(app.url, body, body.indexOf(JUNK));
        },
      ],
    ])('does no harm, having stalled %s', async (_, startStalled) => {
      const { app, exts } = await begin(1);
      const stalled = await startStalled(app, exts);
      await sleep(20);
      await (when === 'finished' ? exts.finish(BLOCK) : exts.block(BLOCK));
      await stalled.wake();
      expectSaved(app, await exts.upload(BLOCK));
    });
  });

  it('is not cut off by a late copy of an older block', async () => {
    const { app, exts } = await begin(0);
    const older = exts.fork();
    await exts.block(BLOCK);
    const slow = await stallInBlock(app, exts);
    await older.block(BLOCK);
    expect((await slow.wake()).text).toContain(`size=${2 * BLOCK}`);
    expectSaved(app, await exts.upload(BLOCK));
  });
});

describe('a bad block gives 400, and the upload goes on', () => {
  const tail = BYTES.subarray(3 * BLOCK);
  it.each([
    [
      'a wrong checksum',
      1,
      { bytes: JUNK, checksum: checksumOf(BYTES.subarray(BLOCK, 2 * BLOCK)) },
      'checksum',
    ],
    ['a wrong checksum on the first', 0, { checksum: 'AAAA' }, 'checksum'],
    [
      'a checksum after the bytes',
      1,
      { extra: field('DEXT_CHECKSUM_HASH', 'AAAA') },
      'before the bytes',
    ],
    ['two files', 1, { extra: file('DEXTUploadX5_FileData', 'f.bin', 'x') }, 'more than one file'],
    [
      'a last block too short',
      3,
      { bytes: tail.subarray(1) },
      `byte ${BYTES.length - 1} of ${BYTES.length}`,
    ],
    [
      'an empty last block too early',
      2,
      { bytes: Buffer.alloc(0), isLast: true },
      `byte ${2 * BLOCK} of`,
    ],
    ['a last block too long', 3, { bytes: Buffer.concat([tail, Buffer.of(0)]) }, 'runs past'],
  ])('after %s', async (_, blocks, changes, cause) => {
    const { app, exts } = await begin(blocks);
    expect(await exts.block(BLOCK, changes)).toMatchObject({
      status: 400,
      text: expect.stringContaining(cause),
    });
    expect(app.tempSize()).toBe(blocks * BLOCK);
    expectSaved(app, await exts.finish(BLOCK));
  });

  it.each([
    [
      'an unknown type',
      form(field('DEXT_EXTENSION_ACTION', actionText('x', '', 'a', 1))),
      'type must be',
    ],
    [
      'a negative size',
      form(field('DEXT_EXTENSION_ACTION', actionText('preparing', '', 'a', -1))),
      'size must be',
    ],
    [
      'no file',
      form(field('DEXT_EXTENSION_ACTION', actionText('attaching', '', 'a', 1))),
      'no file part',
    ],
    [
      'a file in preparing',
      form(
        field('DEXT_EXTENSION_ACTION', actionText('preparing', '', 'a', 1)),
        file('f', 'a', 'x'),
      ),
      'cannot carry',
    ],
  ])('after %s', async (_, body, cause) => {
    const app = await startApp();
    expect(await post(app.url, body)).toMatchObject({
      status: 400,
      text: expect.stringContaining(cause),
    });
  });
});

describe.each([
  ['unknown', (exts) => (exts.key = 'no-such-key')],
  [
    'altered',
    (exts) =>
      (exts.key = exts.key.slice(0, 30) + (exts.key[30] === 'A' ? 'B' : 'A') + exts.key.slice(31)),
  ],
  ['expired', () => sleep(900)],
  ["another owner's", (exts) => (exts.headers = { user: 'lee' })],
  [
    "another file's",
    (exts) => Object.assign(exts, { bytes: BYTES.subarray(1), size: BYTES.length - 1 }),
  ],
])('a key that is %s', (kind, spoil) => {
  it.each([0, 1])('starts anew after %i blocks, but fails a last block', async (blocks) => {
    const options = {
      owner: (req) => req.headers.user,
      expireAfterMs: kind === 'expired' ? 800 : 60_000,
    };
    const { app, exts } = await begin(blocks, options, {}, { headers: { user: 'kim' } });
    await spoil(exts);
    expect(await exts.fork().block(10 * BLOCK)).toMatchObject({
      status: 409,
      text: expect.stringContaining('Start it again'),
    });
    expect((await exts.fork().prepare()).text).toMatch(/;size=0$/);
    expect((await exts.block(BLOCK)).text).toMatch(/;size=0$/);
    expect(app.calls).toEqual([]);
    await exts.finish(BLOCK);
    expect(sha(app.read('f.bin'))).toBe(sha(exts.bytes));
  });
});

it('refuses an owner that is an object, which would be the same for everyone', async () => {
  const app = await startApp({ owner: () => ({ id: 1 }) });
  expect(await new Exts(app.url, 'a', BYTES).prepare()).toMatchObject({
    status: 500,
    text: expect.stringContaining('owner'),
  });
});

describe('a lost final reply', () => {
  it.each([0, 3])('comes again, with no second file, after %i earlier blocks', async (blocks) => {
    const { app, exts } = await begin(blocks);
    await exts.fork().block(10 * BLOCK);
    expectSaved(app, await exts.fork().block(10 * BLOCK));
    await exts.prepare();
    expect(exts.offset).toBe(BYTES.length);
    expectSaved(app, await exts.finish(BLOCK));
  });

  it('comes to a client that returns while the handler is still running', async () => {
    const go = latch();
    const { app, exts } = await begin(
      3,
      {},
      { handler: async (files) => (await go, saveAll(files)) },
    );
    const body = exts.blockBody(BLOCK);
    const first = stall(app.url, body, body.length);
    await eventually(() => app.calls.length === 1);
    first.cut();
    await exts.prepare();
    const second = exts.finish(BLOCK);
    await sleep(100);
    go.open();
    const reply = await second;
    await eventually(() => expectSaved(app, reply));
  });
});

describe('a handler that fails', () => {
  const failingOnce = (fail) => {
    let runs = 0;
    return { handler: (files) => (runs++ === 0 ? fail(files) : saveAll(files)) };
  };

  it.each([
    ['a 5xx', new Error('database down'), 500],
    ["another server's 4xx", Object.assign(new Error('upstream'), { status: 429 }), 500],
    ['a timeout', new RequestTimeoutException(), 408],
  ])('with %s before saving keeps the bytes for a retry', async (_, error, status) => {
    const { app, exts } = await begin(
      3,
      {},
      failingOnce(() => Promise.reject(error)),
    );
    expect((await exts.block(BLOCK)).status).toBe(status);
    await exts.prepare();
    expect(exts.offset).toBe(BYTES.length);
    expectSaved(app, await exts.finish(BLOCK), 2);
  });

  it('with a 4xx loses them', async () => {
    const { app, exts } = await begin(
      3,
      {},
      failingOnce(() => Promise.reject(new BadRequestException())),
    );
    expect((await exts.block(BLOCK)).status).toBe(400);
    expect(app.leftovers()).toEqual([]);
    await exts.prepare();
    expect(exts.offset).toBe(0);
    expectSaved(app, await exts.finish(BLOCK), 2);
  });

  it('after it has used the bytes up starts again from 0', async () => {
    const { app, exts } = await begin(
      3,
      {},
      failingOnce(([item]) => item.discard().then(() => Promise.reject(new Error()))),
    );
    expect((await exts.block(BLOCK)).status).toBe(500);
    await exts.prepare();
    expect(exts.offset).toBe(0);
    expectSaved(app, await exts.finish(BLOCK), 2);
  });
});

describe('a key that the browser kept for another file of the same name, size and date', () => {
  const other = bytesOf(BYTES.length, 'other');

  it('starts anew at another URL, instead of replaying the reply', async () => {
    const { app, exts } = await begin(3);
    await exts.block(BLOCK);
    const reply = await exts.fork({ url: `${app.url}?post=2`, bytes: other }).upload(BLOCK);
    expect([reply.text, sha(app.read(reply.text))]).toEqual(['f (1).bin', sha(other)]);
  });

  it.each([2, 4])('starts anew in another folder, after %i blocks', async (blocks) => {
    const { app, exts } = await begin(0);
    for (let count = 0; count < blocks; count++) await exts.block(BLOCK);
    const second = exts.fork({ folder: 'b', bytes: other });
    const reply = await second.upload(BLOCK);
    expect(reply.status).toBe(blocks === 4 ? 409 : 200);
    if (blocks === 4) await second.upload(BLOCK);
    expect([sha(app.read('b/f.bin')), app.tempBytes()]).toEqual([sha(other), []]);
  });
});

it('keeps the bytes when a writer that was taken over reads the record from a stale cache', async () => {
  const { app, exts } = await begin(1);
  const state = new DiskState(`${app.dir}/.tmp`, false);
  const other = await startApp({ uploadDir: app.dir, state });
  const swap = state.swap.bind(state);
  state.swap = async (kind, id, expected, next) => {
    const recordsBlock = next.value !== expected.value;
    if (recordsBlock) {
      await exts.prepare();
      state.read = async () => undefined;
    }
    return swap(kind, id, expected, next);
  };
  expect((await exts.fork({ url: other.url }).block(BLOCK)).status).toBe(409);
  await exts.prepare();
  expect(exts.offset).toBe(BLOCK);
  expectSaved(app, await exts.finish(BLOCK));
});

it('refuses a block without a checksum under requireChecksum, unless it is empty', async () => {
  const { app, exts } = await begin(3, { requireChecksum: true }, {}, { withChecksum: true });
  const text = expect.stringContaining('requires a checksum');
  expect(await exts.block(BLOCK, { checksum: '' })).toMatchObject({ status: 400, text });
  await exts.block(BLOCK, { isLast: false });
  expectSaved(app, await exts.block(BLOCK, { checksum: '' }));
});

it("hands over a page's fields, and the name that it gave the file part", async () => {
  const { app, exts } = await begin(3);
  const parts = [file('photo', 'f.bin', BYTES.subarray(3 * BLOCK)), field('DEXTUploadX5_MetaData')];
  expectSaved(
    app,
    await exts.send(form(field('title', '제목'), exts.actionField('attaching'), parts)),
  );
  expect(app.calls).toMatchObject([{ body: { title: '제목' }, files: [{ fieldName: 'photo' }] }]);
});

describe('cancelling', () => {
  async function cancel({ url, key, headers }) {
    const action = field('DEXT_EXTENSION_ACTION', `type=cancelling\r\nkey=${key}`);
    const type = expect.stringMatching(/^text\//);
    expect(await post(url, form(action), headers)).toMatchObject({ status: 200, type });
  }

  it('frees the bytes at once and cuts off the writer, also by an older key', async () => {
    const { app, exts } = await begin(1);
    const older = exts.fork();
    await exts.block(BLOCK);
    const stalled = await stallInBlock(app, exts);
    await cancel(older);
    expect([app.leftovers(), (await stalled.reply).status]).toEqual([[], 409]);
    expect((await exts.prepare()).text).toMatch(/;size=0$/);
  });

  it('can overtake the first block, which then stores nothing', async () => {
    const { app, exts } = await begin(0);
    await cancel(exts);
    await exts.block(BLOCK);
    expect([exts.offset, app.tempBytes()]).toEqual([0, []]);
  });

  it("does nothing with an unknown key, or another owner's", async () => {
    const { app, exts } = await begin(1, { owner: (req) => req.headers.user });
    await cancel(exts.fork({ key: 'unknown' }));
    await cancel(exts.fork({ headers: { user: 'lee' } }));
    expectSaved(app, await exts.block(10 * BLOCK));
  });

  it('leaves a running handler and its receipt alone', async () => {
    const go = latch();
    const { app, exts } = await begin(3, {}, { handler: (files) => go.then(() => saveAll(files)) });
    const last = exts.fork().block(BLOCK);
    await eventually(() => app.calls.length === 1);
    await cancel(exts);
    go.open();
    expectSaved(app, await last);
    await cancel(exts);
    expectSaved(app, await exts.block(BLOCK));
  });
});
