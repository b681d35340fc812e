import fs from 'node:fs';
import path from 'node:path';
import { jest } from '@jest/globals';
import {
  Controller,
  MaxFileSizeValidator,
  ParseFilePipe,
  Post,
  ValidationPipe,
} from '@nestjs/common';
import { MemoryBudget } from '../../lib/form/memory-budget.js';
import { FileItem, UploadedDextFile, UploadedDextFiles } from '../../lib/index.js';
import { createFileItem } from '../../lib/testing/index.js';
import { saveAll, startApp } from '../support/app.js';
import { fail } from '../support/board.js';
import {
  bytesOf,
  cleanUp,
  defer,
  eventually,
  filesUnder,
  KiB,
  latch,
  MiB,
  scratch,
  sha,
} from '../support/files.js';
import { FRONTS } from '../support/fronts.js';
import { file, form, post, stall } from '../support/http.js';
import { SENDERS } from '../support/x5.js';

afterEach(cleanUp);

describe('memoryThreshold', () => {
  const png = fs.readFileSync('test/fixtures/real/image.png');
  const placesOf = (files) => files.map((item) => item.isInMemory);

  it.each(Object.entries(FRONTS))(
    'keeps a small file off the disk in %s, and all else works alike',
    async (_, start) => {
      const handler = async ([item, discarded]) => {
        const before = {
          tmpPath: item.tmpPath,
          temp: app.tempBytes(),
          signature: await item.checkSignature(),
        };
        for await (const chunk of item.stream()) chunk.fill(0);
        await discarded.discard();
        const { key, size } = await item.save({ dir: 'in' });
        const gone = await discarded.buffer().catch((error) => error.code);
        return { ...before, key, size, gone, sha: sha(await item.buffer()) };
      };
      const app = await start(
        { memoryThreshold: png.length, signature: 'absenceOrSame', fsync: true },
        { handler },
      );
      expect(
        JSON.parse((await post(app.url, form(file('f', 'a.png', png), file('f', 'b', 'b')))).text),
      ).toEqual({
        tmpPath: '',
        temp: [],
        signature: 'same',
        key: 'in/a.png',
        size: png.length,
        gone: 'FILE_GONE',
        sha: sha(png),
      });
      expect([app.saved(), sha(app.read('in/a.png')), app.leftovers()]).toEqual([
        ['in/a.png'],
        sha(png),
        [],
      ]);
    },
  );

  it('spills a file from one byte over it, whole', async () => {
    const app = await startApp({ memoryThreshold: 300 * KiB });
    const contents = [0, 300 * KiB, 300 * KiB + 1, 2 * MiB].map((size) => bytesOf(size));
    await post(app.url, form(contents.map((bytes, index) => file('f', `${index}`, bytes))));
    expect(placesOf(app.calls[0].files)).toEqual([true, true, false, false]);
    expect(contents.map((_, index) => sha(app.read(`${index}`)))).toEqual(contents.map(sha));
  });

  it('holds no file by default, and no resumable one', async () => {
    const [plain, app] = [await startApp(), await startApp({ memoryThreshold: KiB })];
    await SENDERS.form(plain.url, 'empty', '');
    await SENDERS.EXTS(app.url, 'a', 'data');
    expect(placesOf([...plain.calls[0].files, ...app.calls[0].files])).toEqual([false, false]);
  });

  it('has all of its 64 MiB back however requests end, and spills what is over them', async () => {
    const rules = {
      memoryThreshold: 200 * KiB,
      limits: { fileSize: 400 * KiB },
      signature: 'absenceOrSame',
    };
    const handler = (files) => (files[0].originalName === 'fails' ? fail() : saveAll(files));
    const app = await startApp(rules, { handler });
    const ends = [
      ['saved', 1, 200],
      ['fails', 1, 500],
      ['a.png', 1, 415],
      ['spills', 300, 200],
      ['over', 500, 413],
    ];
    for (const [name, size, status] of ends as any) {
      expect((await SENDERS.form(app.url, name, bytesOf(size * KiB))).status).toBe(status);
    }
    const cut = stall(
      app.url,
      form(file('f', 'held', 'data'), file('f', 'b', bytesOf(350 * KiB))),
      300 * KiB,
    );
    await eventually(() => app.tempBytes().length === 1);
    cut.cut();
    await eventually(() => app.leftovers().length === 0);

    // Takes up 63 MiB of the budget, with one buffer.
    const [other, counted, filler] = [new MemoryBudget(), latch(), Buffer.alloc(MiB)];
    async function* stillArriving() {
      yield Array(63).fill(filler);
      await new Promise(() => counted.open());
    }
    defer(() => other.release());
    await Promise.race([counted, other.holdOrSpill(stillArriving(), Infinity, fail)]);
    const roomy = await startApp({ memoryThreshold: Infinity }, { handler: placesOf });
    const body = form(file('f', 'all', filler), file('f', 'more', 'x'));
    expect((await post(roomy.url, body)).text).toBe('[true,false]');
  });
});

describe('a path that names a folder', () => {
  it('saves into it, wherever it is and whatever it is called', async () => {
    const outside = scratch();
    const app = await startApp(
      {},
      {
        handler: async ([item], _body, req) =>
          (await item.save(decodeURI(req.headers.to))).savedPath,
      },
    );
    const decomposed = '사진'.normalize('NFD');
    for (const to of [
      `${outside}/photos`,
      `${outside}/${decomposed}`,
      'sub/dir',
      `${app.dir}/abs`,
      app.dir,
      '.',
    ]) {
      const folder = path.resolve(app.dir, to);
      fs.mkdirSync(folder, { recursive: true });
      const { text } = await SENDERS.form(app.url, 'a.txt', 'data', { to: encodeURI(to) });
      expect([path.dirname(text), path.extname(text)]).toEqual([folder, '.txt']);
    }
    await SENDERS.form(app.url, 'a.txt', 'data', { to: `${outside}/new` });
    expect(filesUnder(outside)).toEqual(['new', 'photos/a.txt', `${decomposed}/a.txt`]);
  });

  it.each(['.tmp', '..'])('is refused for %s', async (target) => {
    const app = await startApp({}, { handler: ([item]) => item.save(target) });
    expect([(await SENDERS.form(app.url, 'a', 'data')).status, app.saved()]).toEqual([400, []]);
  });
});

describe('under a ValidationPipe that validates custom decorators', () => {
  const small = new ParseFilePipe({ validators: [new MaxFileSizeValidator({ maxSize: 9 })] });

  @Controller()
  class Typed {
    @Post('typed')
    async upload(
      @UploadedDextFile(small) first: FileItem,
      // eslint-disable-next-line @typescript-eslint/no-unsafe-function-type -- what `import type` emits
      @UploadedDextFile('b') second: Function,
      @UploadedDextFiles() all: FileItem[],
      @UploadedDextFile('none') absent?: FileItem,
    ) {
      return [await saveAll([first, second]), all[0] === first, absent === undefined];
    }
  }

  it.each([
    {},
    { transform: true },
    { whitelist: true, forbidNonWhitelisted: true },
    { forbidUnknownValues: true, stopAtFirstError: true },
    { transform: true, whitelist: true, transformOptions: { enableImplicitConversion: true } },
    {
      transform: true,
      transformOptions: { excludeExtraneousValues: true, strategy: 'excludeAll' },
    },
  ])('the handler gets working files with %j', async (options: any) => {
    const pipe = new ValidationPipe({ validateCustomDecorators: true, ...options });
    const app = await startApp(
      {},
      { controllers: [Typed], configure: (nest) => nest.useGlobalPipes(pipe) },
    );
    const send = (bytes) =>
      post(`${app.origin}/typed`, form(file('a', 'a', bytes), file('b', 'b', 'data')));
    expect(JSON.parse((await send('data')).text)).toEqual(['a\nb', true, true]);
    expect((await send('over nine bytes')).status).toBe(400);
  });
});

describe('createFileItem', () => {
  it('makes a FileItem from a name and its content', async () => {
    const content = fs.readFileSync('test/fixtures/real/image.png');
    const item = createFileItem({ name: 'C:\\a<.PNG', content, folder: 'x', metadata: { k: 'v' } });
    expect(item).toBeInstanceOf(FileItem);
    expect(item).toMatchObject({
      originalName: 'a_.PNG',
      extension: 'png',
      mimetype: 'image/png',
      size: content.length,
      metadata: { k: 'v' },
    });
    expect([sha(await item.buffer()), await item.checkSignature()]).toEqual([sha(content), 'same']);
  });

  it('shows its save, which writes nothing', async () => {
    const [dir, item] = [
      scratch(),
      createFileItem({ name: 'a.txt', content: '한글', folder: 'x' }),
    ];
    const save = jest.spyOn(item, 'save');
    expect(item.saved).toBeUndefined();
    const saved = await item.save({ dir, keepFolder: true });
    expect([saved, item.saved]).toEqual(
      Array(2).fill({
        savedPath: `${dir}/x/a.txt`,
        name: 'a.txt',
        size: 6,
        key: expect.any(String),
      }),
    );
    expect([save.mock.calls, filesUnder(dir), String(await item.buffer())]).toEqual([
      [[{ dir, keepFolder: true }]],
      [],
      '한글',
    ]);
    expect((await createFileItem({ name: 'a.txt' }).save({ dir: 'users/7' })).key).toBe(
      'users/7/a.txt',
    );
  });

  it('can be staged, discarded or refused, and takes a save of its own', async () => {
    const [staged, discarded] = [createFileItem({ name: 'a' }), createFileItem({ name: 'b' })];
    expect(await staged.stage()).toBe(staged.ticket);
    await discarded.discard();
    await expect(discarded.save()).rejects.toMatchObject({ code: 'FILE_GONE' });
    const rejection = { code: 'EXTENSION_REFUSED', status: 415, message: 'No.' } as const;
    await expect(createFileItem({ name: 'a', rejection }).save()).rejects.toMatchObject(rejection);
    const save = () => Promise.reject(new Error('full'));
    await expect(createFileItem({ name: 'a', save }).save()).rejects.toThrow('full');
  });
});
