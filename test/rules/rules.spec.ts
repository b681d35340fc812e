import { setTimeout as sleep } from 'node:timers/promises';
import { Controller, ForbiddenException, Post } from '@nestjs/common';
import { DextUpload, UploadedDextFiles } from '../../lib/index.js';
import { saveAll, startApp } from '../support/app.js';
import { bytesOf, cleanUp, MiB } from '../support/files.js';
import { field, file, form, post } from '../support/http.js';
import { Exts, orafForm, SENDERS } from '../support/x5.js';

afterEach(cleanUp);

describe.each(Object.entries(SENDERS))('under %s', (mode, send) => {
  it.each([
    [
      { allowedExtensions: ['.JPG', 'tar.gz'] },
      ['a.jpg', 'B.Jpg', 'a.exe.jpg', 'a.tar.gz'],
      ['a.png', 'a.gz', 'jpg', 'a.xjpg'],
    ],
    [
      { deniedExtensions: ['exe'] },
      ['a.txt', 'exe', 'a.exe.txt'],
      ['a.EXE', 'a.exe.', 'a.exe . ', '.exe', 'a.e\u202Exe'],
    ],
    [{ allowedExtensions: ['jpg'], allowNoExtension: true }, ['README'], ['a.png']],
    [{ allowNoExtension: false }, ['a.png'], ['README', 'a.']],
  ])('judges extensions by %j', async (options, good, bad) => {
    const app = await startApp(options);
    const statusOf = async (name) => [name, (await send(app.url, name, 'data')).status];
    for (const name of bad) expect(await statusOf(name)).toEqual([name, 415]);
    expect([app.calls, app.leftovers()]).toEqual([[], []]);
    for (const name of good) expect(await statusOf(name)).toEqual([name, 200]);
  });

  it.each([
    ['a.exe', 'EXTENSION_REFUSED'],
    ['a.jpg', 'SIGNATURE_REFUSED'],
  ])('hands %s over empty when flushing, and will not save it', async (name, code) => {
    const handler = async ([item]) => ({
      ...item,
      bytes: (await item.buffer()).length,
      saving: await item.save().catch((error) => error.code),
    });
    const app = await startApp(
      { deniedExtensions: ['exe'], signature: 'absenceOrSame', filterAction: 'flushing' },
      { handler },
    );
    expect(JSON.parse((await send(app.url, name, 'data')).text)).toMatchObject({
      originalName: name,
      size: 0,
      bytes: 0,
      tmpPath: '',
      saving: code,
      rejection: { code, status: 415, message: expect.stringContaining(name) },
    });
    expect([app.saved(), app.tempBytes()]).toEqual([[], []]);
  });

  it.each([
    ['compact', { deniedExtensions: ['exe'], filterAction: 'flushing', compact: true }],
    [
      'fileFilter',
      {
        multer: {
          fileFilter: (_req, { originalname }, done) =>
            setTimeout(done, 5, null, !originalname.endsWith('exe')),
        },
      },
    ],
  ])('leaves a file out by %s', async (_, options) => {
    const app = await startApp(options);
    expect((await send(app.url, 'a.exe', 'data')).status).toBe(200);
    expect([app.calls[0].files, app.tempBytes()]).toEqual([[], []]);
    expect((await send(app.url, 'a.txt', 'data')).text).toBe('a.txt');
  });

  it('fails with the error of a fileFilter', async () => {
    const app = await startApp({
      multer: { fileFilter: (_req, _file, done) => done(new ForbiddenException('no')) },
    });
    expect(await send(app.url, 'a', 'data')).toMatchObject({ status: 403, text: 'no' });
  });

  it('keeps the path with preservePath, but saves and judges the name alone', async () => {
    const app = await startApp({ multer: { preservePath: true }, allowedExtensions: ['txt'] });
    expect((await send(app.url, 'dir/sub/a.txt', 'data')).text).toBe('a.txt');
    expect(app.calls[0].files[0].originalName).toBe('dir/sub/a.txt');
  });

  it('asks beforeUpload once, before any byte is stored', async () => {
    const seen = [];
    const app = await startApp({
      async beforeUpload({ originalName, size }, req) {
        await sleep(20);
        seen.push([originalName, size, app.tempBytes()]);
        if (req.headers.user !== 'kim') throw new ForbiddenException('Over quota');
      },
    });
    const bytes = bytesOf(3 * MiB);
    expect(await send(app.url, 'a', bytes)).toMatchObject({ status: 403, text: 'Over quota' });
    expect(app.leftovers()).toEqual([]);
    expect((await send(app.url, 'b', bytes, { user: 'kim' })).status).toBe(200);
    const size = mode === 'EXTS' ? bytes.length : undefined;
    expect(seen).toEqual([
      ['a', size, []],
      ['b', size, []],
    ]);
  });

  it.each([0, 20 * MiB])(
    'reports progress for %i bytes: rising, throttled, and at the end',
    async (size) => {
      const events = [];
      const app = await startApp({
        onProgress: ({ bytes, total, file }) =>
          events.push({ bytes, total, name: file.originalName }),
      });
      const start = performance.now();
      await send(app.url, 'a', bytesOf(size));
      const { total } = events.at(-1);
      expect(events.at(-1)).toEqual({ bytes: total, total, name: 'a' });
      expect(total - size).toBeLessThan(mode === 'EXTS' ? 1 : 1000);
      expect(
        events.every(
          (event, index) => event.total === total && event.bytes >= (events[index - 1]?.bytes ?? 0),
        ),
      ).toBe(true);
      expect(events.length).toBeLessThanOrEqual(6 + (performance.now() - start) / 100);
    },
  );

  it('is not failed by an onProgress that throws', async () => {
    const app = await startApp({ onProgress: () => Promise.reject(new Error('socket closed')) });
    expect((await send(app.url, 'a', 'data')).status).toBe(200);
    expect(String(app.errors)).toContain('onProgress');
  });
});

it('fails the whole request for one refused file', async () => {
  const app = await startApp({ deniedExtensions: ['exe'] });
  const reply = await post(app.url, orafForm([{ name: 'a.txt', bytes: 'x' }, { name: 'b.exe' }]));
  expect(reply).toMatchObject({ status: 415, text: '"b.exe": .exe files are not allowed.' });
  expect([app.calls, app.leftovers()]).toEqual([[], []]);
});

it('gives a fileFilter the earlier fields, and no file the metadata of one left out', async () => {
  const seen = [];
  const fileFilter = (req, part, done) => (
    seen.push([{ ...req.body }, part]),
    done(null, part.originalname !== 'b')
  );
  const app = await startApp({ multer: { fileFilter } });
  await post(app.url, form(field('album', '1'), file('f', 'a', 'x', 'image/png'), field('later')));
  expect(seen).toEqual([
    [
      { album: '1' },
      { fieldname: 'f', originalname: 'a', mimetype: 'image/png', encoding: '7bit' },
    ],
  ]);
  await post(
    app.url,
    orafForm([
      { name: 'a', metadata: 'of[SPLT]a' },
      { name: 'b', metadata: 'of[SPLT]b' },
    ]),
  );
  expect(app.calls[1].files.map((item) => item.metadata)).toEqual([{ of: 'a' }]);
});

describe('EXTS', () => {
  it('asks beforeUpload about a file that will be flushed, since its blocks take room', async () => {
    const beforeUpload = () => Promise.reject(new ForbiddenException());
    const app = await startApp({
      deniedExtensions: ['exe'],
      filterAction: 'flushing',
      beforeUpload,
    });
    expect([(await SENDERS.EXTS(app.url, 'a.exe', 'data')).status, app.leftovers()]).toEqual([
      403,
      [],
    ]);
  });
  it('refuses an extension at preparing, and again on the true name', async () => {
    const app = await startApp({ deniedExtensions: ['exe'] });
    expect((await new Exts(app.url, 'a.exe', bytesOf(9)).prepare()).status).toBe(415);
    const exts = new Exts(app.url, 'a.txt', bytesOf(9));
    await exts.prepare();
    await exts.block(5);
    expect((await exts.fork({ name: 'a.exe' }).block(5)).status).toBe(415);
    expect([app.calls, app.leftovers()]).toEqual([[], []]);
  });

  it.each([
    [{ allowedExtensions: ['jpg'] }, 415],
    [{ limits: { fileSize: 5 } }, 413],
    [{ signature: 'absenceNotAllow' }, 415],
    [{ beforeUpload: () => Promise.reject(new ForbiddenException()) }, 403],
  ])('is judged by the route where it finishes: %j', async (rules: any, status) => {
    @Controller('strict')
    class Strict {
      @Post()
      @DextUpload(rules)
      upload(@UploadedDextFiles() files) {
        return saveAll(files);
      }
    }
    const app = await startApp({}, { controllers: [Strict] });
    const exts = new Exts(app.url, 'a.txt', bytesOf(9));
    await exts.prepare();
    await exts.block(9, { isLast: false });
    expect((await exts.fork({ url: `${app.origin}/strict` }).block(9)).status).toBe(status);
    expect([app.saved(), app.leftovers()]).toEqual([[], []]);
  });
});
