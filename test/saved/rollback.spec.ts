import fs from 'node:fs';
import { Controller, Post, RequestTimeoutException, Res } from '@nestjs/common';
import { from, map, mergeMap, race } from 'rxjs';
import { UploadedDextFiles } from '../../lib/index.js';
import { saveAll, startApp } from '../support/app.js';
import { diskStore, fail, postJson, stageAll, WIRES } from '../support/board.js';
import { bytesOf, cleanUp, eventually, latch } from '../support/files.js';
import { FRONTS } from '../support/fronts.js';
import { file, form, post, stall } from '../support/http.js';
import { rollbackSuite } from '../contracts/rollback.js';
import { TAKES_TICKETS } from '../contracts/tickets.js';
import { Exts, orafForm } from '../support/x5.js';

afterEach(cleanUp);

const rollback = true;
/** Nest runs the interceptors of the root module before those of its imports. */
const outer = (intercept) => ({
  providers: [{ provide: 'APP_INTERCEPTOR', useValue: { intercept } }],
});

describe.each(Object.entries(FRONTS))('in %s', (_, start) => rollbackSuite(diskStore, start));

it('removes the folders that it made and left empty, and no others', async () => {
  const app = await startApp({ rollback }, { handler: (files) => saveAll(files).then(fail) });
  fs.mkdirSync(`${app.dir}/old`);
  const folders = ['old/new', 'a/b/c', 'a/b/c', 'a/b', 'a/d'];
  await post(app.url, orafForm(folders.map((folder) => ({ name: 'x', folder }))));
  expect([fs.readdirSync(app.dir), fs.readdirSync(`${app.dir}/old`)]).toEqual([
    ['.tmp', 'old'],
    [],
  ]);
});

it('does not take back a resumable file that the handler changed in place', async () => {
  const handler = async ([item]) => (
    fs.appendFileSync((await item.save()).savedPath, 'more'),
    fail()
  );
  const app = await startApp({ rollback }, { handler });
  const exts = new Exts(app.url, 'a', bytesOf(100));
  await exts.upload(60);
  await exts.prepare();
  expect([exts.offset, app.saved(), app.tempBytes()]).toEqual([0, [], []]);
});

describe.each(Object.entries(WIRES))('by %s', (_, send) => {
  it.each([
    [404, []],
    [503, []],
    [200, ['a']],
  ])('follows a %i through @Res(), though the handler goes on', async (status, saved) => {
    const seen = latch();
    @Controller()
    class Replying {
      @Post('res')
      async upload(@UploadedDextFiles() files, @Res() res) {
        await saveAll(files);
        res.status(status).send('sent');
        await seen;
        fail();
      }
    }
    const app = await startApp({ rollback, tus: true }, { controllers: [Replying] });
    expect([(await send(`${app.origin}/res`, 'a', 'data')).status, app.saved()]).toEqual([
      status,
      saved,
    ]);
    seen.open();
    await eventually(() => app.errors.length > 0);
    expect(app.saved()).toEqual(saved);
  });

  it('undoes after an outer interceptor fails on what the handler gave', async () => {
    const failOnResult = (context, next) => {
      // Inside our interceptor the body would have been read by now.
      const isOuter = context.switchToHttp().getRequest().body === undefined;
      return next.handle().pipe(map((result) => (result && isOuter ? fail() : result)));
    };
    const app = await startApp({ rollback, tus: true }, outer(failOnResult));
    expect([(await send(app.url, 'a', 'data')).status, app.calls.length, app.saved()]).toEqual([
      500,
      1,
      [],
    ]);
  });
});

it('stops a handler that goes on saving after a timeout, and frees its tickets at once', async () => {
  const [timeUp, retried, late] = [latch(), latch(), latch()];
  const handler = async (files, body) => {
    if (!body.isSlow) return saveAll(files);
    timeUp.open(await files[0].save());
    await retried;
    late.open(await files[1].save().catch((error) => error.code));
  };
  const timeout = (context, next) => {
    const expiry = from(timeUp).pipe(mergeMap(() => Promise.reject(new RequestTimeoutException())));
    const isSlow = context.switchToHttp().getRequest().body?.isSlow;
    return isSlow ? race(next.handle(), expiry) : next.handle();
  };
  const app = await startApp({ rollback, ...TAKES_TICKETS }, { handler, ...outer(timeout) });
  const stager = await startApp({ uploadDir: app.dir }, { handler: stageAll });
  const attachments = (
    await post(stager.url, form(file('f', 'a', 'a'), file('f', 'b', 'b')))
  ).text.split('\n');

  expect([(await postJson(app.url, { attachments, isSlow: true })).status, app.saved()]).toEqual([
    408,
    [],
  ]);
  expect((await postJson(app.url, { attachments })).text).toBe('a\nb');
  retried.open();
  expect([await late, app.saved(), app.leftovers()]).toEqual(['FILE_GONE', ['a', 'b'], []]);
});

it.each([
  ['the handler succeeds', () => 'ok', (result) => result, ['a']],
  ['the handler fails', fail, (result) => result, []],
  ['an outer interceptor fails', () => 'ok', fail, []],
])('after the client has left, goes by the outcome when %s', async (_, end, after, saved) => {
  const [begun, left] = [latch(), latch()];
  const handler = async (files, _body, _req, res) => {
    (res.raw ?? res).once('close', left.open);
    begun.open();
    await left;
    await saveAll(files);
    return end();
  };
  const app = await startApp(
    { rollback },
    { handler, ...outer((_context, next) => next.handle().pipe(map(after))) },
  );
  const body = form(file('f', 'a', 'data'));
  const sending = stall(app.url, body, body.length);
  await begun;
  sending.cut();
  await eventually(() => app.leftovers().length === 0, 20_000);
  expect(app.saved()).toEqual(saved);
});
