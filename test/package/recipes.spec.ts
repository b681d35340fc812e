import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { Controller, Module, Post } from '@nestjs/common';
import sharp from 'sharp';
import { UploadedDextFiles } from '../../lib/index.js';
import { startRedis } from '../cluster/servers.js';
import { saveAll, startApp } from '../support/app.js';
import { cleanUp, defer, eventually, scratch, storeAt, writeTree } from '../support/files.js';
import { field, file, form, post, request, stall } from '../support/http.js';
import { Exts } from '../support/x5.js';

afterEach(cleanUp);

const codeOf = (page) =>
  [...fs.readFileSync(page, 'utf8').matchAll(/```\w+\n([^]*?)```/g)].map(([, code]) => code);

const folder = path.resolve('.build/recipes');
const recipes = Object.fromEntries(
  codeOf('docs/recipes.md').map((code) => [/^\/\/ (\S+)/.exec(code)[1], code]),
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
  expect(codeOf('README.ko.md')).toEqual(codeOf('README.md'));
});

it('compiles every recipe under strict', () => {
  expect(Object.keys(recipes)).toHaveLength(6);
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

  const { original, thumbnail } = JSON.parse((await send(png)).text);
  expect([app.saved(), app.read(original).equals(png)]).toEqual([[original, thumbnail], true]);
  expect(await sharp(app.read(thumbnail)).metadata()).toMatchObject({ format: 'webp', width: 128 });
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
