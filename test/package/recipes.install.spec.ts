import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import path from 'node:path';
import { jest } from '@jest/globals';
import * as common from '@nestjs/common';
import * as core from '@nestjs/core';
import { register } from 'prom-client';
import sharp from 'sharp';
import { UploadedDextFiles } from '../../lib/index.js';
import { startRedis } from '../support/servers.js';
import { saveAll, startApp } from '../support/app.js';
import { WIRES } from '../support/board.js';
import {
  bytesOf,
  cleanUp,
  defer,
  eventually,
  filesUnder,
  MiB,
  scratch,
  storeAt,
  writeTree,
} from '../support/files.js';
import { field, file, form, post, request, stall } from '../support/http.js';
import { Exts, SENDERS } from '../support/x5.js';

// The throttler requires Nest's ES modules, which Jest cannot do. It is handed the real ones.
jest.doMock('@nestjs/common', () => common).doMock('@nestjs/core', () => core);
const { Controller, Module, Post } = common;

afterEach(cleanUp);

const codeOf = (page) =>
  [...fs.readFileSync(page, 'utf8').matchAll(/```\w+\n([^]*?)```/g)].map(([, code]) => code);

const folder = path.resolve('.build/recipes');
// A recipe is a block of code in a guide that starts with the name of its file.
const recipes = Object.fromEntries(
  filesUnder('docs/guides')
    .flatMap((page) => codeOf(`docs/guides/${page}`))
    .map((code) => [/^\/\/ (\S+\.ts)\n/.exec(code)?.[1], code])
    .filter(([name]) => name),
);
const tsconfig = {
  extends: '../../tsconfig.json',
  compilerOptions: { types: ['node', 'jest'], emitDecoratorMetadata: true },
  include: ['.'],
};
fs.rmSync(folder, { recursive: true, force: true });
writeTree(folder, { ...recipes, 'tsconfig.json': JSON.stringify(tsconfig) });
const load = (name) => import(`${folder}/${name}.ts`);

// This recipe is a test itself.
await load('board.controller.spec');

it('has the same code in both READMEs', () => {
  expect(codeOf('README.md').length).toBeGreaterThan(2);
  const withoutComments = (page) => codeOf(page).map((code) => code.replace(/ (#|\/\/) .*/g, ''));
  expect(withoutComments('README.ko.md')).toEqual(withoutComments('README.md'));
});

it('compiles every recipe under strict', () => {
  expect(Object.keys(recipes)).toHaveLength(19);
  execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '-p', folder], {
    stdio: 'inherit',
  });
}, 120_000);

it('posts with attachments, also after the database has failed', async () => {
  const [{ BoardController, Posts }, page] = [
    await load('board.controller'),
    await load('board.page'),
  ];
  const rows = [];
  const insert = async (row) =>
    row.title === 'fail' ? Promise.reject(new Error()) : { id: rows.push(row) };
  const providers = [{ provide: Posts, useValue: { insert } }];
  const app = await startApp({}, { controllers: [BoardController], providers });

  const tickets = await page.attach(app.origin, [
    new File(['1'], '가.txt'),
    new File(['2'], 'b.txt'),
  ]);
  expect([(await page.submit(app.origin, 'fail', tickets)).status, app.saved()]).toEqual([500, []]);
  expect(await (await page.submit(app.origin, 'Monday', tickets)).json()).toEqual({ id: 1 });
  await post(
    `${app.origin}/posts`,
    form(field('title', 'By form'), file('attachments', 'c.txt', '3')),
  );
  expect(rows).toEqual([
    { title: 'Monday', keys: ['board/가.txt', 'board/b.txt'] },
    { title: 'By form', keys: ['board/c.txt'] },
  ]);
  expect([String(app.read('board/가.txt')), app.tempBytes()]).toEqual(['1', []]);
});

it('makes a thumbnail, and keeps nothing of a wrong or damaged image', async () => {
  const app = await startApp(
    {},
    { controllers: [(await load('avatar.controller')).AvatarController] },
  );
  const send = (bytes) => post(`${app.origin}/avatar`, form(file('avatar', 'blob', bytes)));
  const png = fs.readFileSync('test/fixtures/real/image.png');
  expect([(await send('text')).status, (await send(png.subarray(0, 40))).status]).toEqual([
    415, 422,
  ]);

  const blank = (width, height) =>
    sharp({ create: { width, height, channels: 3, background: 'white' } });
  expect((await send(await blank(8000, 7000).png().toBuffer())).status).toBe(422);

  const position = { IFD3: { GPSLatitudeRef: 'N', GPSLatitude: '37/1 33/1 0/1' } };
  const photo = await blank(2000, 1000).withExif(position).jpeg().toBuffer();
  const { picture, thumbnail } = JSON.parse((await send(photo)).text);
  expect(app.saved()).toEqual([thumbnail, picture]);
  const facts = [photo, app.read(picture), app.read(thumbnail)].map(async (bytes) => {
    const { format, width, exif } = await sharp(bytes).metadata();
    return [format, width, !!exif];
  });
  expect(await Promise.all(facts)).toEqual([
    ['jpeg', 2000, true],
    ['webp', 1024, false],
    ['webp', 128, false],
  ]);
});

it("gives an editor's pictures lasting URLs, and removes those that no text shows", async () => {
  const { Articles, EditorPicturesController, pictureKeysIn } = await load(
    'editor-pictures.controller',
  );
  const [media, rows] = [storeAt(scratch()), []];
  const picturesInUse = async (keys) => keys.filter((key) => rows.includes(key));
  const app = await startApp(
    { stores: { public: { uploadDir: media.dir, publicUrl: 'https://cdn.example.com' } } },
    {
      controllers: [EditorPicturesController],
      providers: [{ provide: Articles, useValue: { picturesInUse } }],
    },
  );
  const png = fs.readFileSync('test/fixtures/real/image.png');
  const paste = () => post(`${app.origin}/editor/pictures`, form(file('upload', 'blob', png)));
  const { url } = JSON.parse((await paste()).text);
  await paste();
  rows.push(...pictureKeysIn(`<p><img src="${url}"></p>`));
  const controller = app.nest.get(EditorPicturesController);
  await controller.removeUnused();
  expect(media.saved()).toHaveLength(2);
  await eventually(() => controller.removeUnused(0).then(() => media.saved().length === 1));
  expect([`https://cdn.example.com/${media.saved()[0]}`, app.saved()]).toEqual([url, []]);
});

it("serves a user's own files and no others", async () => {
  const session = (req, _res, next) => (
    (req.user = req.headers.cookie && { id: req.headers.cookie }),
    next()
  );
  const controllers = [(await load('my-files.controller')).MyFilesController];
  const app = await startApp({}, { controllers, configure: (nest) => nest.use(session) });
  writeTree(app.dir, { 'users/7/a': 'mine', 'users/8/a': 'theirs' });
  const get = (key, headers) => request(`${app.origin}/my-files?key=${key}`, { headers });
  expect((await get('a', { cookie: '7' })).text).toBe('mine');
  expect([(await get('../8/a', { cookie: '7' })).status, (await get('a', {})).status]).toEqual([
    404, 403,
  ]);
});

it('lets an upload finish while the app shuts down, and then closes Redis', async () => {
  const { RedisConnection, start, uploads } = await load('shutdown');
  process.env.REDIS_URL = `redis://127.0.0.1:${(await startRedis()).port}`;
  const [home, store] = [process.cwd(), storeAt(`${scratch()}/files/store`)];
  process.chdir(path.join(store.dir, '../..'));
  defer(() => process.chdir(home));
  @Controller()
  class Upload {
    @Post()
    upload(@UploadedDextFiles() files) {
      return saveAll(files);
    }
  }
  @Module({ imports: [uploads], controllers: [Upload] })
  class Root {}
  const app = await start(Root, 0);
  const { client } = app.get(RedisConnection);

  const exts = new Exts(await app.getUrl(), 'a', Buffer.alloc(10_000));
  await exts.prepare();
  const running = stall(exts.url, exts.blockBody(10_000), 5000);
  await eventually(() => store.tempSize() > 0);
  const closing = app.close();
  await eventually(() => !app.getHttpServer().listening);
  expect(await running.wake()).toMatchObject({ status: 200, text: 'a' });
  await closing;
  await eventually(() => expect([client.status, store.saved()]).toEqual(['end', ['a']]));
});

it('replaces the attachments of a post, unless the database fails', async () => {
  const { PostsController, Posts } = await load('posts.controller');
  let row = ['board/old.txt'];
  const update = async (_id, title, keys) =>
    title === 'fail' ? Promise.reject(new Error()) : (row = keys);
  const providers = [{ provide: Posts, useValue: { keysOf: async () => row, update } }];
  const app = await startApp({}, { controllers: [PostsController], providers });
  writeTree(app.dir, { 'board/old.txt': 'old' });
  const edit = (title) =>
    post(
      `${app.origin}/posts/1`,
      form(field('title', title), file('a', 'new.txt', 'new')),
      {},
      { method: 'PATCH' },
    );
  expect([(await edit('fail')).status, app.saved()]).toEqual([500, ['board/old.txt']]);
  expect([(await edit('ok')).status, app.saved(), row]).toEqual([
    200,
    ['board/new.txt'],
    ['board/new.txt'],
  ]);
});

it('asks a service whether a user may upload', async () => {
  const { FolderHooks, Permissions } = await load('folder.hooks');
  const mayUpload = async (id, extension) => id === 7 && extension === 'txt';
  const app = await startApp(
    { hooks: FolderHooks },
    {
      providers: [FolderHooks, { provide: Permissions, useValue: { mayUpload } }],
      configure: (nest) => nest.use((req, _res, next) => ((req.user = { id: 7 }), next())),
    },
  );
  expect((await SENDERS.EXTS(app.url, 'a.txt', 'a')).status).toBe(200);
  expect((await SENDERS.EXTS(app.url, 'a.exe', 'a')).status).toBe(403);
});

it('refuses what clamd finds, and what it could not scan', async () => {
  const home = scratch();
  const mark = bytesOf(32, 'virus');
  const settings = [
    ...['Foreground yes', `LocalSocket ${home}/socket`, `DatabaseDirectory ${home}/db`],
    ...['StreamMaxLength 1M', 'MaxFileSize 1M', 'AlertExceedsMax yes', 'AlertEncrypted yes'],
  ];
  writeTree(home, {
    conf: settings.join('\n'),
    'db/a.ndb': `Test:0:*:${mark.toString('hex')}\n`,
    a: 'a',
  });
  execFileSync('zip', ['-P', 'secret', 'locked.zip', 'a'], { cwd: home });
  const clamd = spawn('/usr/sbin/clamd', ['-c', `${home}/conf`], { stdio: 'ignore' });
  const exited = once(clamd, 'exit');
  const stop = () => (clamd.kill('SIGKILL'), exited);
  defer(stop);
  await eventually(() => fs.existsSync(`${home}/socket`), 60_000);

  const { virusScan } = await load('virus-scan');
  const app = await startApp({ tus: true, ...virusScan(`${home}/socket`, 8 * MiB) });
  const statusOf = async (bytes, send: any = SENDERS.form) =>
    (await send(app.url, 'a.bin', bytes)).status;
  for (const send of Object.values(WIRES)) {
    expect(await statusOf(Buffer.concat([bytesOf(300_000), mark]), send)).toBe(422);
  }
  expect(await statusOf(fs.readFileSync(`${home}/locked.zip`))).toBe(422);
  // Past clamd's own limit, and then past the recipe's.
  expect([await statusOf(bytesOf(4 * MiB)), await statusOf(bytesOf(9 * MiB))]).toEqual([503, 413]);
  expect((await new Exts(app.url, 'a.bin', bytesOf(9 * MiB)).prepare()).status).toBe(413);
  expect([await statusOf(bytesOf(300_000)), await statusOf('')]).toEqual([200, 200]);
  await stop();
  expect(await statusOf('clean')).toBe(503);
  expect([app.saved(), app.tempBytes()]).toEqual([['a (1).bin', 'a.bin'], []]);
}, 120_000);

it('counts uploads for Prometheus', async () => {
  const app = await startApp({
    onEvent: (await load('metrics')).countUpload,
    deniedExtensions: ['exe'],
  });
  await SENDERS.EXTS(app.url, 'a.txt', 'abcdef');
  await SENDERS.form(app.url, 'a.exe', 'a');
  expect((await register.metrics()).split('\n')).toEqual(
    expect.arrayContaining([
      'upload_events_total{type="completed",wire="exts",code=""} 1',
      'upload_events_total{type="refused",wire="form",code="EXTENSION_REFUSED"} 1',
      'upload_bytes_total 6',
      'upload_seconds_count 1',
    ]),
  );
});

it('tells terminus whether uploads can be stored', async () => {
  const { TerminusModule } = await import('@nestjs/terminus');
  const extras = {
    imports: [TerminusModule],
    controllers: [(await load('health.controller')).HealthController],
  };
  const health = async (options) => request(`${(await startApp(options, extras)).origin}/health`);
  expect((await health({})).status).toBe(200);
  expect(await health({ minFreeBytes: 2 ** 52 })).toMatchObject({
    status: 503,
    text: expect.stringContaining('no room left'),
  });
});

it('throttles an upload route less than the others', async () => {
  const app = await startApp({}, { imports: [(await load('throttled.module')).ThrottledModule] });
  const inBlocks = (url) => new Exts(url, 'a.mp4', bytesOf(2000)).upload(100);
  expect((await inBlocks(`${app.origin}/videos`)).text).toBe('a.mp4');
  expect((await inBlocks(app.url)).status).toBe(429);
});
