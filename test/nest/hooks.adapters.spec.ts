import { Controller, Inject, Injectable, Post, Scope } from '@nestjs/common';
import { DextUpload, UploadedDextFiles } from '../../lib/index.js';
import { saveAll, startApp } from '../support/app.js';
import { AS_JSON, postJson, refusalOf, stageAll, WIRES } from '../support/board.js';
import { cleanUp, scratch } from '../support/files.js';
import { FRONTS } from '../support/fronts.js';
import { SENDERS } from '../support/x5.js';

afterEach(cleanUp);

const TAKES_TICKETS = { fileFields: { attachments: { tickets: true } } };

describe('hooks', () => {
  @Injectable()
  class Users {
    seen = [];
  }

  @Injectable()
  class BoardHooks {
    constructor(@Inject(Users) private readonly users: Users) {}

    owner = (req) => req.headers['x-user'];

    beforeUpload(file) {
      this.users.seen.push(`before ${file.originalName}`);
    }

    afterUpload(file) {
      this.users.seen.push(`after ${file.originalName}`);
    }
  }

  @Controller()
  @DextUpload({ hooks: BoardHooks })
  class BoardController {
    @Post('stage')
    stage(@UploadedDextFiles() files) {
      return stageAll(files);
    }

    @Post('posts')
    @DextUpload({ ...TAKES_TICKETS, beforeUpload() {} })
    create(@UploadedDextFiles() files) {
      return saveAll(files);
    }
  }

  const start = (providers, options = {}) =>
    startApp(options, { controllers: [BoardController], providers });

  it("are a provider's methods, below the rules that are stated later", async () => {
    const options = { uploadDir: scratch() };
    const [first, second] = [
      await start([Users, BoardHooks], options),
      await start([Users, BoardHooks], options),
    ];
    const { text } = await SENDERS.form(`${first.origin}/stage`, 'a.txt', 'a', { 'x-user': '1' });
    const use = (user) =>
      postJson(`${second.origin}/posts`, { attachments: text }, { 'x-user': user });
    expect((await use('2')).status).toBe(400);
    expect((await use('1')).text).toBe('a.txt');
    expect(first.nest.get(Users).seen).toEqual(['before a.txt', 'after a.txt']);
    expect(second.nest.get(Users).seen).toEqual([]);
  });

  it('can be given to the module', async () => {
    const app = await startApp({ hooks: BoardHooks }, { providers: [Users, BoardHooks] });
    await SENDERS.form(app.url, 'a.txt', 'a');
    expect(app.nest.get(Users).seen).toEqual(['before a.txt', 'after a.txt']);
  });

  it.each([
    [[], /BoardController.stage takes its hooks from BoardHooks, which no module provides/],
    [[Users, { provide: BoardHooks, useClass: BoardHooks, scope: Scope.REQUEST }], /singleton/],
  ])('stop the start-up if their provider cannot be had', async (providers, message) => {
    await expect(start(providers)).rejects.toThrow(message);
  });

  it('must be a class', () => {
    expect(() => DextUpload({ hooks: {} as any })).toThrow("hooks must be a provider's class");
  });
});

describe.each(Object.entries(FRONTS))('jsonErrors in %s', (_, start: any) => {
  const rules = { jsonErrors: true, tus: true, deniedExtensions: ['exe'] };

  it('gives a form its refusal as JSON', async () => {
    const reply = await SENDERS.form((await start(rules)).url, 'a.exe', 'a');
    expect(refusalOf(reply)).toMatchObject({ statusCode: 415, code: 'EXTENSION_REFUSED' });
  });

  it.each(['ORAF', 'EXTS', 'tus'])('still gives text to %s, unless it asks', async (wire) => {
    const { url } = await start(rules);
    expect(await WIRES[wire](url, 'a.exe', 'a')).toMatchObject({
      status: 415,
      type: 'text/plain; charset=utf-8',
    });
    expect(refusalOf(await WIRES[wire](url, 'a.exe', 'a', AS_JSON)).code).toBe('EXTENSION_REFUSED');
  });
});
