import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  BadRequestException,
  Body,
  Catch,
  Controller,
  ForbiddenException,
  Param,
  Post,
  Query,
  ValidationPipe,
  VersioningType,
} from '@nestjs/common';
import { IsString } from 'class-validator';
import { DextUpload, UploadedDextFile } from '../../lib/index.js';
import { useShortLeases } from '../support/lease.js';
import { MemoryState } from '../support/memory-state.js';
import { saveAll, startApp } from '../support/app.js';
import { bytesOf, cleanUp, eventually, KiB, latch, MiB, sha } from '../support/files.js';
import { post, request, stall } from '../support/http.js';
import { BYTES_TYPE, digestOf, encodeMetadata, Tus } from '../support/tus.js';
import { Exts } from '../support/x5.js';

afterEach(cleanUp);

const BYTES = bytesOf(200 * KiB);
const SIZE = BYTES.length;

/** An app, and an upload to it of which `sent` bytes are acknowledged. */
async function begin(sent, options = {}, extras = {}, settings = {}) {
  const app = await startApp({ tus: true, ...options }, extras);
  const tus = new Tus(app.url, 'f.bin', BYTES, settings);
  if (sent !== undefined) expect((await tus.create()).status).toBe(201);
  if (sent > 0) expect((await tus.patch(sent)).status).toBe(204);
  return { app, tus };
}

function expectSaved(app, reply, handlerRuns = 1, status = 200) {
  expect(reply).toMatchObject({ status, text: 'f.bin' });
  expect([app.saved(), app.calls.length, app.tempBytes()]).toEqual([['f.bin'], handlerRuns, []]);
  expect(sha(app.read('f.bin'))).toBe(sha(BYTES));
}

async function positionOf(tus) {
  const { status, headers } = await tus.head();
  return status === 200 ? `${headers['upload-offset']}/${headers['upload-length'] ?? '?'}` : status;
}

/** Starts a PATCH, and waits until the server has written `sent` bytes of it. */
async function stallIn(app, tus, sent, headers = {}) {
  const before = app.tempSize();
  const stalled = tus.stall(sent, Infinity, headers);
  await eventually(() => app.tempSize() === before + sent);
  return stalled;
}

function failingOnce(error = new Error('database down')) {
  let runs = 0;
  return { handler: (files) => (runs++ === 0 ? Promise.reject(error) : saveAll(files)) };
}

describe('metadata', () => {
  class PostDto {
    @IsString() title: string;
  }

  @Controller('albums/:album')
  class AlbumController {
    @Post()
    @DextUpload({ tus: true })
    add(@UploadedDextFile() file, @Body() body: PostDto, @Param() params, @Query() query) {
      return { file: { ...file }, body, params, query };
    }
  }

  it('describes the file, and the rest reaches the handler with the path and the query', async () => {
    const pipe = new ValidationPipe({ whitelist: true, forbidNonWhitelisted: true });
    const app = await startApp(
      {},
      { controllers: [AlbumController], configure: (nest) => nest.useGlobalPipes(pipe) },
    );
    const metadata = {
      name: '사진.JPG',
      type: 'image/jpeg',
      filetype: 'image/jpeg',
      relativePath: '/여행/../day 1/사진.JPG',
      field: 'photo',
      title: '제목, =',
    };
    const tus = new Tus(`${app.origin}/albums/a%20b?sort=new`, '사진.JPG', BYTES, { metadata });
    expect(JSON.parse((await tus.upload()).text)).toEqual({
      file: expect.objectContaining({
        originalName: '사진.JPG',
        extension: 'jpg',
        size: SIZE,
        mimetype: 'image/jpeg',
        folder: '여행/day 1',
        fieldName: 'photo',
        metadata: { title: '제목, =' },
      }),
      body: { title: '제목, =' },
      params: { album: 'a b' },
      query: { sort: 'new' },
    });
  });

  it.each([
    [{}, { originalName: 'unnamed', mimetype: 'application/octet-stream', fieldName: 'file' }],
    [
      { name: 'a.pdf', relativePath: 'null' },
      { mimetype: 'application/pdf', folder: '' },
    ],
    [
      { filename: '../../a', filetype: 'Text/Plain; x=y' },
      { originalName: 'a', mimetype: 'text/plain' },
    ],
    [{ filename: Buffer.from('bbe7c1f82e6a7067', 'hex') }, { originalName: '사진.jpg' }],
    [{ 'tags[0]': 'a', raw: Buffer.of(255) }, { metadata: { 'tags[0]': 'a', raw: '\uFFFD' } }],
  ])('%j gives %j', async (metadata, expected) => {
    const { app, tus } = await begin(0, { charset: 'euc-kr' }, {}, { name: '', metadata });
    await tus.finish();
    expect(app.calls[0].files).toMatchObject([expected]);
  });
});

describe("the handler's reply", () => {
  it.each([
    [undefined, 204, ''],
    [{ id: 7 }, 200, '{"id":7}'],
  ])('of %j is a %i, and is kept for a GET and a repeated PATCH', async (result, status, text) => {
    const { app, tus } = await begin(10, {}, { handler: () => result });
    expect((await request(tus.location)).status).toBe(409);
    const reply = await tus.patch();
    expect(reply).toMatchObject({ status, text, headers: { 'upload-offset': String(SIZE) } });
    expect(await request(tus.location)).toMatchObject({ status, text, type: reply.type });
    expect(await tus.fork({ offset: SIZE - 1 }).patch()).toMatchObject({ status, text });
    expect([await positionOf(tus), app.calls.length]).toEqual([`${SIZE}/${SIZE}`, 1]);
  });

  it('comes to a client that returns while the handler is still running', async () => {
    const go = latch();
    const { app, tus } = await begin(0, {}, { handler: (files) => go.then(() => saveAll(files)) });
    const first = tus.stall(SIZE);
    await eventually(() => app.calls.length === 1);
    first.cut();
    expect(await positionOf(tus)).toBe(`${SIZE - 1}/${SIZE}`);
    const second = tus.patch();
    await sleep(100);
    go.open();
    const reply = await second;
    await eventually(() => expectSaved(app, reply));
  });

  it('can be a ticket, which is no key of an upload, nor the other way round', async () => {
    const handler = (files, body) => (body?.use ? saveAll(files) : files[0].stage());
    const { app, tus } = await begin(0, { fileFields: { file: { tickets: true } } }, { handler });
    await tus.finish();
    const ticket = (await request(tus.location)).text;
    const use = (file) =>
      post(app.url, JSON.stringify({ use: true, file }), { 'content-type': 'application/json' });
    const key = tus.path.split('/').at(-1);
    const exts = new Exts(app.url, 'f.bin', BYTES);
    await exts.prepare();

    expect((await use(key)).status).toBe(400);
    for (const other of [ticket, exts.key]) {
      expect(await positionOf(tus.fork({ path: tus.path.replace(key, other) }))).toBe(404);
    }
    expect((await exts.fork({ key: ticket }).prepare()).text).toMatch(/;size=0$/);
    expectSaved(app, await use(ticket), 2);
  });
});

describe('a handler that fails', () => {
  it('with a 5xx gets the file again for one byte', async () => {
    const { app, tus } = await begin(10, {}, failingOnce());
    const headers = { 'upload-offset': String(SIZE - 1) };
    expect(await tus.patch()).toMatchObject({ status: 500, headers });
    expect(await positionOf(tus)).toBe(`${SIZE - 1}/${SIZE}`);
    expect((await tus.patch(1, { 'upload-checksum': digestOf('x') })).status).toBe(460);
    expectSaved(app, await tus.patch(), 2);
  });

  it('after a save that is rolled back makes one file', async () => {
    let runs = 0;
    const handler = (files) =>
      saveAll(files).then((keys) => (runs++ ? keys : Promise.reject(new Error())));
    const { app, tus } = await begin(10, { rollback: true }, { handler });
    expect([(await tus.patch()).status, app.saved()]).toEqual([500, []]);
    expect(await positionOf(tus)).toBe(`${SIZE - 1}/${SIZE}`);
    expectSaved(app, await tus.patch(), 2);
  });

  it('in a POST with all the bytes says where to retry', async () => {
    const { app, tus } = await begin(undefined, {}, failingOnce());
    expect((await tus.create({}, BYTES)).status).toBe(500);
    expect(await positionOf(tus)).toBe(`${SIZE - 1}/${SIZE}`);
    expectSaved(app, await tus.patch(), 2);
  });

  it('holds the length back if that came after the last byte', async () => {
    const { app, tus } = await begin(undefined, {}, failingOnce());
    await tus.createDeferred();
    await tus.patch();
    expect((await tus.patch(0, { 'upload-length': SIZE })).status).toBe(500);
    expect(await positionOf(tus)).toBe(`${SIZE}/?`);
    expect((await tus.patch(0, { 'upload-length': SIZE + 1 })).status).toBe(400);
    expectSaved(app, await tus.patch(0, { 'upload-length': SIZE }), 2);
  });

  it('does not let an empty file pass for uploaded', async () => {
    const { app } = await begin(undefined, {}, failingOnce());
    const tus = new Tus(app.url, 'empty', Buffer.alloc(0));
    expect([(await tus.create()).status, await positionOf(tus)]).toEqual([500, '0/?']);
    expect([(await tus.patch()).text, await positionOf(tus)]).toEqual(['empty', '0/0']);
  });

  it('with a 4xx loses the bytes', async () => {
    const { app, tus } = await begin(10, {}, failingOnce(new BadRequestException('no')));
    expect(await tus.patch()).toMatchObject({ status: 400, text: 'no' });
    expect([await positionOf(tus), app.leftovers()]).toEqual([404, []]);
  });

  it('is no success, whatever a filter answers', async () => {
    @Catch()
    class AlwaysOk {
      catch(_error, host) {
        host.switchToHttp().getResponse().status(200).send({ ok: false });
      }
    }
    const configure = (nest) => nest.useGlobalFilters(new AlwaysOk());
    const { tus } = await begin(10, {}, { ...failingOnce(), configure });
    expect((await tus.patch()).status).toBe(500);
  });
});

describe('a PATCH that is broken off', () => {
  it('keeps what arrived', async () => {
    const { app, tus } = await begin(10);
    const stalled = tus.stall(70 * KiB);
    await stalled.written;
    stalled.cut();
    await eventually(() => app.tempSize() === 10 + 70 * KiB);
    expect(await positionOf(tus)).toBe(`${10 + 70 * KiB}/${SIZE}`);
    expectSaved(app, await tus.patch());
  });

  it('keeps what arrived before anything was read', async () => {
    const go = latch();
    let requests = 0;
    const limits = async () => (++requests === 2 && (await go), {});
    const { app, tus } = await begin(0, { limits });
    const stalled = tus.stall(KiB);
    await eventually(() => requests === 2);
    stalled.cut();
    await sleep(50);
    go.open();
    await eventually(() => app.tempSize() === KiB);
    expect(await positionOf(tus)).toBe(`${KiB}/${SIZE}`);
  });

  it('keeps nothing if it has a checksum', async () => {
    const { app, tus } = await begin(10, {}, {}, { withChecksum: true });
    (await stallIn(app, tus, 70 * KiB)).cut();
    expect([await positionOf(tus), app.tempSize()]).toEqual([`10/${SIZE}`, 10]);
    expectSaved(app, await tus.patch());
  });

  it('leaves nothing if it is the POST, whose URL nobody has heard', async () => {
    const { app } = await begin(undefined);
    const headers = { 'tus-resumable': '1.0.0', 'upload-length': SIZE, 'content-type': BYTES_TYPE };
    const stalled = stall(app.url, BYTES, KiB, headers);
    await eventually(() => app.tempSize() === KiB);
    stalled.cut();
    await eventually(() => expect(app.leftovers()).toEqual([]));
  });

  it.each([
    ['HEAD', (tus) => tus.head(), 200],
    ['PATCH', (tus) => tus.fork({ offset: KiB }).patch(1), 204],
    ['DELETE', (tus) => tus.send('DELETE'), 204],
  ])('by a %s while it stalls gets 409', async (method, send, status) => {
    const { app, tus } = await begin(0);
    const stalled = await stallIn(app, tus, KiB);
    expect([(await send(tus)).status, (await stalled.reply).status]).toEqual([status, 409]);
    if (method === 'DELETE') expect(app.leftovers()).toEqual([]);
    expectSaved(app, await tus.upload());
  });
});

it('answers a HEAD with 423 while the trouble may pass, and with 404 once the bytes are lost', async () => {
  let trouble;
  const { app, tus } = await begin(KiB, { owner: () => trouble && Promise.reject(trouble) });
  trouble = new Error('The session store is down.');
  expect([await positionOf(tus), (await tus.patch()).status]).toEqual([423, 500]);
  trouble = new ForbiddenException();
  expect(await positionOf(tus)).toBe(403);
  trouble = undefined;
  expect(await positionOf(tus)).toBe(`${KiB}/${SIZE}`);
  fs.truncateSync(`${app.dir}/.tmp/${app.tempBytes()[0]}`, 10);
  expect([await positionOf(tus), app.leftovers()]).toEqual([404, []]);
});

it('removes an upload that has expired', async () => {
  const { app, tus } = await begin(undefined, { expireAfterMs: 400 });
  await tus.create({}, tus.next(KiB));
  await eventually(() => expect(app.leftovers()).toEqual([]));
  expect(await positionOf(tus)).toBe(404);
});

describe('an upload is unknown', () => {
  @Controller()
  class OtherController {
    @Post('other')
    @DextUpload({ tus: true })
    other(@UploadedDextFile() file) {
      return file.save();
    }
  }

  it.each([
    ['to another owner', { headers: { user: 'lee' } }, (path) => path],
    ['at another route', {}, (path) => path.replace('/upload/', '/other/')],
  ])('%s', async (_, changes, move) => {
    const { app, tus } = await begin(
      10,
      { owner: (req) => req.headers.user },
      { controllers: [OtherController] },
      { headers: { user: 'kim' } },
    );
    const url = app.origin + move('/upload/');
    const other = tus.fork({ ...changes, url, path: move(tus.path) });
    const replies = [
      await other.head(),
      await other.patch(),
      await other.send('GET'),
      await other.send('DELETE'),
      await other.join(await tus.sendPieces([0, SIZE])),
    ];
    expect(replies.map(({ status }) => status)).toEqual(Array(5).fill(404));
    expect((await tus.patch()).text).toBe('f.bin');
  });
});

describe('the rules', () => {
  it.each([
    [{ allowedExtensions: ['png'] }, 415],
    [{ limits: { files: 0 } }, 413],
    [{ limits: { textSize: 10 } }, 413],
    [{ fileFields: { photo: {} } }, 400],
    [{ fileFields: { file: { maxSize: SIZE - 1 } } }, 413],
    [{ beforeUpload: () => Promise.reject(new ForbiddenException()) }, 403],
    [{ multer: { fileFilter: (_req, _file, done) => done(new ForbiddenException()) } }, 403],
  ])('%j refuse at creation with %i', async (options, status) => {
    const { app, tus } = await begin(undefined, options);
    expect([(await tus.create()).status, app.leftovers()]).toEqual([status, []]);
  });

  it.each([{ signature: 'absenceOrSame' }, { allowedTypes: ['image/*'] }])(
    '%j refuse at the end, and the bytes go',
    async (options) => {
      const { app, tus } = await begin(10, options, {}, { name: 'f.png' });
      expect([(await tus.patch()).status, app.calls, app.leftovers()]).toEqual([415, [], []]);
    },
  );

  it('can hand a refusal to the handler', async () => {
    const options = { allowedExtensions: ['png'], filterAction: 'flushing' };
    const { app, tus } = await begin(10, options, { handler: ([file]) => file.rejection.code });
    expect([(await tus.patch()).text, app.tempBytes()]).toEqual(['EXTENSION_REFUSED', []]);
  });

  it('ask beforeUpload once, and again if the query is changed', async () => {
    const asked = [];
    const beforeUpload = (file, req) => {
      asked.push([file.size, req.body.title]);
      if (req.query.album) throw new ForbiddenException();
    };
    const { app, tus } = await begin(10, { beforeUpload }, {}, { metadata: { title: 't' } });
    await tus.patch(10);
    expect(asked).toEqual([[SIZE, 't']]);
    expect((await tus.fork({ path: `${tus.path}?album=1` }).patch()).status).toBe(403);
    expect([app.calls, app.leftovers()]).toEqual([[], []]);
  });

  it('of another version of the route are not bypassed by finishing there', async () => {
    const controllerOf = (version, rules) => {
      @Controller({ path: 'versioned', version })
      class VersionedController {
        @Post()
        @DextUpload({ tus: true, ...rules })
        add(@UploadedDextFile() file) {
          return file.save();
        }
      }
      return Object.defineProperty(VersionedController, 'name', { value: `Version${version}` });
    };
    const beforeUpload = () => Promise.reject(new ForbiddenException());
    const controllers = [controllerOf('1', {}), controllerOf('2', { beforeUpload })];
    const configure = (nest) => nest.enableVersioning({ type: VersioningType.HEADER, header: 'v' });
    const app = await startApp({}, { controllers, configure });
    const tus = new Tus(`${app.origin}/versioned`, 'f.bin', BYTES, { headers: { v: '1' } });
    expect((await tus.create()).status).toBe(201);
    expect([(await tus.patch(SIZE, { v: '2' })).status, app.saved()]).toEqual([403, []]);
  });

  it("report the whole file's progress", async () => {
    const events = [];
    const onProgress = ({ bytes, total }) => events.push([bytes, total]);
    await (await begin(10, { onProgress })).tus.finish();
    expect([events[0], events.at(-1)]).toEqual([
      [10, SIZE],
      [SIZE, SIZE],
    ]);
  });
});

describe('pieces', () => {
  it('keep the file that they were joined to alive, as long as the client asks after them', async () => {
    const app = await startApp({ tus: true }, { handler: () => Promise.reject(new Error('Down')) });
    const whole = new Tus(app.url, 'a', bytesOf(10));
    const pieces = await whole.sendPieces([0, 5]);
    expect((await whole.join(pieces)).status).toBe(500);
    // The date has whole seconds. A GET shows it, and unlike a HEAD does not move it.
    const expiry = async () => Date.parse((await whole.send('GET')).headers['upload-expires']);
    const before = await expiry();
    await sleep(1100);
    await pieces[0].head();
    expect(await expiry()).toBeGreaterThan(before);
  });

  const STARTS = [0, 50 * KiB, 120 * KiB];

  it('are joined although a HEAD of one reaches for the whole at that moment', async () => {
    const state = new MemoryState();
    const { app, tus } = await begin(undefined, { state }, failingOnce());
    const pieces = await tus.sendPieces(STARTS);
    await tus.join(pieces);
    const [swap, isReaching, isJoining] = [state.swap.bind(state), latch(), latch()];
    state.swap = async (kind, id, expected, next) => {
      const mode = next.value.includes('final;') && next.lease.split('-')[1];
      if (mode === 'finishing') isJoining.open();
      if (mode === 'writing') await (isReaching.open(), isJoining);
      return swap(kind, id, expected, next);
    };
    const asking = pieces[0].head();
    await isReaching;
    expectSaved(app, await tus.join(pieces), 2, 201);
    expect((await asking).status).toBe(200);
  });

  describe('after a takeover', () => {
    useShortLeases();

    it('are not dropped by the join that was frozen meanwhile', async () => {
      const state = new MemoryState();
      const { app, tus } = await begin(undefined, { state }, failingOnce());
      const [isFrozen, thaw] = [latch(), latch()];
      let pause;
      const freezing = {
        list: state.list.bind(state),
        remove: state.remove.bind(state),
        read: async (kind, id) => (await pause, state.read(kind, id)),
        async swap(kind, id, expected, next) {
          await pause;
          if (next.value.includes('final;')) pause = (isFrozen.open(), thaw);
          return state.swap(kind, id, expected, next);
        },
      };
      const other = await startApp({ tus: true, uploadDir: app.dir, state: freezing });
      const pieces = await tus.sendPieces(STARTS);
      const frozenJoin = tus.fork({ url: other.url }).join(pieces);
      await isFrozen;
      expect((await tus.join(pieces)).status).toBeGreaterThanOrEqual(500);
      thaw.open();
      expect((await frozenJoin).status).toBe(409);
      for (const piece of pieces) expect((await piece.head()).status).toBe(200);
      expectSaved(app, await tus.join(pieces), 2, 201);
    });
  });

  it('are limited and pass beforeUpload, as the whole does', async () => {
    const asked = [];
    const options = {
      limits: { fileSize: SIZE },
      allowedExtensions: ['bin'],
      beforeUpload: (file) => asked.push(`${file.originalName} ${file.size / KiB}`),
    };
    const { app, tus } = await begin(undefined, options);
    const large = new Tus(app.url, '', bytesOf(MiB));
    expect((await large.create({ 'upload-concat': 'partial' })).status).toBe(413);
    expectSaved(app, await tus.join(await tus.sendPieces(STARTS)), 1, 201);
    expect(asked).toEqual(['unnamed 50', 'unnamed 70', 'unnamed 80', 'f.bin 200']);
  });

  it.each([
    [{ limits: { fileSize: SIZE - 1 } }, 413],
    [{ deniedExtensions: ['bin'] }, 415],
  ])('go when %j refuses the whole', async (options, status) => {
    const { app, tus } = await begin(undefined, options);
    const reply = await tus.join(await tus.sendPieces(STARTS));
    expect([reply.status, app.leftovers()]).toEqual([status, []]);
  });

  it('are not sent again after a 5xx or a lost reply, and make one file', async () => {
    const { app, tus } = await begin(undefined, {}, failingOnce());
    const pieces = await tus.sendPieces(STARTS);
    expect((await tus.join(pieces)).status).toBe(500);
    expect([await positionOf(tus), app.tempSize()]).toEqual([`${SIZE - 1}/${SIZE}`, SIZE]);
    expect(await positionOf(pieces[0])).toBe(`${50 * KiB}/${50 * KiB}`);
    const replies = await Promise.all([tus.join(pieces), tus.join(pieces), tus.join(pieces)]);
    await eventually(() => replies.forEach((reply) => expectSaved(app, reply, 2, 201)));
  });

  it('make no second whole, and are then asked for again', async () => {
    const { app, tus } = await begin(undefined);
    const pieces = await tus.sendPieces(STARTS);
    const first = await tus.join(pieces);
    const again = await tus.join(pieces, { 'upload-metadata': encodeMetadata({ name: 'g.bin' }) });
    expect([again.status, await positionOf(pieces[0])]).toEqual([409, 404]);
    expectSaved(app, first, 1, 201);
  });
});
