import { AsyncLocalStorage } from 'node:async_hooks';
import { Controller, Post, UploadedFile, UseGuards, UseInterceptors } from '@nestjs/common';
import { APP_INTERCEPTOR } from '@nestjs/core';
import multer from 'multer';
import { DextUpload, UploadedDextFile, UploadedDextFiles } from '../../lib/index.js';
import { ADAPTER, fileInterceptorOf } from '../support/adapters.js';
import { startApp } from '../support/app.js';
import { cleanUp } from '../support/files.js';
import { file, form, post } from '../support/http.js';
import { SENDERS } from '../support/x5.js';

afterEach(cleanUp);

it("leaves other routes alone, Nest's FileInterceptor included", async () => {
  const FileInterceptor = await fileInterceptorOf(ADAPTER);
  @Controller()
  @DextUpload({ allowedExtensions: ['jpg'] })
  class Other {
    @Post('theirs')
    @UseInterceptors(FileInterceptor('upload'))
    theirs(@UploadedFile() received) {
      return received.buffer.toString();
    }
  }
  const app = await startApp({}, { controllers: [Other] });
  const reply = await SENDERS.form(`${app.origin}/theirs`, 'a.txt', 'data');
  const type = `text/${ADAPTER === 'express' ? 'html' : 'plain'}; charset=utf-8`;
  expect(reply).toMatchObject({ status: 201, text: 'data', type });
});

it('says so, and does not hang, if other middleware has read the upload', async () => {
  const app = await startApp({}, { configure: (nest) => nest.use(multer().any()) });
  const reply = await SENDERS.form(app.url, 'a.txt', 'data');
  expect(reply).toMatchObject({ status: 500, text: expect.stringContaining('already read') });
});

it('picks files by field, also in an inherited and wrapped handler', async () => {
  const Wrapped: MethodDecorator = (_target, _name, descriptor: any) => {
    const original = descriptor.value;
    descriptor.value = (...args) => original(...args);
  };
  class Base {
    @Post('pick')
    @Wrapped
    pick(@UploadedDextFiles('b') some, @UploadedDextFile() first, @UploadedDextFile('c') none) {
      return { some: some.map((item) => item.originalName), first: first.originalName, none };
    }
  }
  @Controller()
  class Derived extends Base {}
  const app = await startApp({}, { controllers: [Derived] });
  const reply = await post(
    `${app.origin}/pick`,
    form(file('a', '1'), file('b', '2'), file('b', '3')),
  );
  expect(JSON.parse(reply.text)).toEqual({ some: ['2', '3'], first: '1' });
});

describe.each(Object.entries(SENDERS))('with %s', (_, send) => {
  it('runs guards before any byte is stored', async () => {
    const seen = [];
    @Controller()
    class Guarded {
      @Post('guarded')
      @UseGuards({ canActivate: () => (seen.push(...app.leftovers()), false) })
      upload(@UploadedDextFiles() files) {
        return files.length;
      }
    }
    const app = await startApp({}, { controllers: [Guarded] });
    expect((await send(`${app.origin}/guarded`, 'a.txt', 'data')).status).toBe(403);
    expect([seen, app.leftovers()]).toEqual([[], []]);
  });

  it('carries AsyncLocalStorage to the hooks and the handler', async () => {
    const context = new AsyncLocalStorage();
    const seen = [];
    const app = await startApp(
      { beforeUpload: () => seen.push(context.getStore()) },
      {
        handler: () => context.getStore(),
        configure: (nest) => nest.use((req, _res, next) => context.run(req.headers.user, next)),
      },
    );
    const replies = await Promise.all(
      ['a', 'b'].map((user) => send(app.url, 'a.txt', 'x'.repeat(300_000), { user })),
    );
    expect(replies.map((reply) => reply.text)).toEqual(['a', 'b']);
    expect(seen.sort()).toEqual(['a', 'b']);
  });
});

it('knows a handler that tracing has wrapped, and reads a request that middleware paused', async () => {
  const wrap = (context, next) => {
    const handler = context.getHandler();
    context.getHandler = () => Object.defineProperty(() => {}, 'name', { value: handler.name });
    return next.handle();
  };
  const app = await startApp(
    {},
    {
      providers: [{ provide: APP_INTERCEPTOR, useValue: { intercept: wrap } }],
      configure: (nest) => nest.use((req, _res, next) => (req.pause(), next())),
    },
  );
  expect((await SENDERS.form(app.url, 'a', 'x')).text).toBe('a');
});
