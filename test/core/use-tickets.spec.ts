import { jest } from '@jest/globals';
import { HttpException, Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { createDEXTUploadX5Handler } from '../../lib/express/index.js';
import {
  DextUploadException,
  DextUploadModule,
  StorageService,
  UploadsService,
} from '../../lib/index.js';
import { DiskState } from '../../lib/state/disk/disk-state.js';
import { saveAll, startApp } from '../support/app.js';
import { fail, postJson, stageAll } from '../support/board.js';
import { cleanUp, defer, eventually, latch } from '../support/files.js';
import { waitingIn } from '../support/operated-site.js';
import { SENDERS } from '../support/x5.js';

afterEach(cleanUp);

const KIM = { owner: 'kim' };
const owner = (req) => req.headers['x-user'];
const codeOf = (promise) => promise.catch((error) => error.code ?? error.message);

async function startContext(options, providers = []) {
  @Module({ imports: [DextUploadModule.forRoot(options)], providers })
  class WorkerModule {}
  const app = await NestFactory.createApplicationContext(WorkerModule, { logger: false });
  defer(() => app.close());
  return { uploads: app.get(UploadsService), storage: app.get(StorageService) };
}

function startHandler(options) {
  const handler = createDEXTUploadX5Handler(options);
  defer(() => handler.close());
  return handler;
}

/** An app that stages files, and on the same folder something with no server that uses them. */
async function startWith(startUser, options = {}, stagerOptions = {}, providers = []) {
  const stager = await startApp({ owner, ...stagerOptions }, { handler: stageAll });
  const shared = { uploadDir: stager.dir, fsync: false };
  const startOne = (more) => startUser({ ...shared, ...more }, providers);
  const { uploads, storage } = await startOne(options);
  return {
    ...stager,
    storage,
    startOne,
    use: (tickets, options: any = KIM, work: any = saveAll) =>
      uploads.useTickets(tickets, options, work),
    stage: async (name, headers: any = { 'x-user': 'kim' }) =>
      (await SENDERS.form(stager.url, name, name, headers)).text,
  };
}

describe.each([
  ['an application context', startContext],
  ['the Express handler', startHandler],
])('in %s', (_, startUser) => {
  const start = (options?, stagerOptions?) => startWith(startUser, options, stagerOptions);

  it('gives the files in order and the result of the work, whose return uses the tickets up', async () => {
    const site = await start();
    const tickets = [await site.stage('b'), await site.stage('가'), await site.stage('unsaved')];
    expect(await site.use(tickets, KIM, (files) => saveAll(files.slice(0, 2)))).toBe('b\n가');
    expect([site.saved(), String(site.read('가')), site.tempBytes()]).toEqual([
      ['b', '가'],
      '가',
      [],
    ]);
    expect(await codeOf(site.use([tickets[2]]))).toBe('TICKET_UNKNOWN');
    expect(await site.use([], KIM, (files) => files)).toEqual([]);
  });

  it.each([new Error('The database is down.'), new HttpException('Moved.', 302)])(
    'passes %p on, and leaves the tickets working',
    async (error) => {
      const site = await start();
      const tickets = [await site.stage('a')];
      const work = ([file]) =>
        site.storage.transaction(async (tx) => {
          await tx.save(file);
          throw error;
        });
      await expect(site.use(tickets, KIM, work)).rejects.toBe(error);
      expect(site.saved()).toEqual([]);
      expect(await site.use(tickets)).toBe('a');
    },
  );

  it('uses a ticket up when its transaction commits, even if the work then throws', async () => {
    const site = await start();
    const tickets = [await site.stage('a')];
    const work = ([file]) => site.storage.transaction((tx) => tx.save(file)).then(fail);
    await expect(site.use(tickets, KIM, work)).rejects.toThrow('The database is down.');
    expect([await codeOf(site.use(tickets)), site.saved(), site.tempBytes()]).toEqual([
      'TICKET_UNKNOWN',
      ['a'],
      [],
    ]);
  });

  it('undoes a plain save under rollback', async () => {
    const site = await start({ rollback: true });
    const tickets = [await site.stage('a')];
    await expect(site.use(tickets, KIM, (files) => saveAll(files).then(fail))).rejects.toThrow(
      'is down',
    );
    expect([site.saved(), await site.use(tickets)]).toEqual([[], 'a']);
  });

  it('lets one racer win, among calls, nodes and routes', async () => {
    const site = await start();
    const other = await site.startOne({});
    const route = await startApp({
      uploadDir: site.dir,
      owner,
      fileFields: { files: { tickets: true } },
    });
    const tickets = [await site.stage('a')];
    const [isRunning, goOn] = [latch(), latch()];
    const work = jest.fn((files) => (isRunning.open(), goOn.then(() => saveAll(files))));
    const racers = [0, 1, 2].map(() => codeOf(site.use(tickets, KIM, work)));
    await isRunning;
    const losers = [
      codeOf(other.uploads.useTickets(tickets, KIM, work)),
      postJson(route.url, { files: tickets }, { 'x-user': 'kim' }).then(({ status }) => status),
    ];
    expect(await Promise.all(losers)).toEqual(['TICKET_IN_USE', 409]);
    goOn.open();
    expect((await Promise.all(racers)).sort()).toEqual(['TICKET_IN_USE', 'TICKET_IN_USE', 'a']);
    expect([work.mock.calls.length, site.saved()]).toEqual([1, ['a']]);
  });

  it('fails if another node has taken its ticket over meanwhile', async () => {
    const site = await start();
    const tickets = [await site.stage('a')];
    const state = new DiskState(`${site.dir}/.tmp`, false);
    async function takeOver([{ id }]) {
      await eventually(async () => {
        const record = await state.read('upload', id);
        const lease = record.lease.replace(/\d+/, (epoch) => String(Number(epoch) + 1));
        return !!(await state.swap('upload', id, record, { ...record, lease }));
      });
    }
    expect(await codeOf(site.use(tickets, KIM, takeOver))).toBe('TICKET_IN_USE');
  });

  it("is guarded by the owner: the one given, or the hook's for `req`", async () => {
    const site = await start({ owner });
    const tickets = [await site.stage('a')];
    const from = (user) => ({ headers: { 'x-user': user } });
    for (const options of [
      {},
      { owner: null },
      { owner: 'lee' },
      { req: from('lee') },
      { owner: 'lee', req: from('kim') },
    ])
      expect(await codeOf(site.use(tickets, options))).toBe('TICKET_UNKNOWN');
    expect(await site.use(tickets, { req: from('kim') })).toBe('a');
    expect(await site.use([await site.stage('b', { 'x-user': '7' })], { owner: 7 })).toBe('b');
    expect(await site.use([await site.stage('c', {})], {})).toBe('c');
  });

  it("applies the module's rules and its own, and takes all the tickets or none", async () => {
    const fileFields = { avatar: { required: true } };
    const site = await start({ deniedExtensions: ['exe'], limits: { files: 2 }, fileFields });
    const [a, b, exe] = [
      await site.stage('a.txt'),
      await site.stage('b.txt'),
      await site.stage('c.exe'),
    ];
    const work = jest.fn();
    for (const [tickets, rules, code] of [
      [[a, exe], {}, 'EXTENSION_REFUSED'],
      [[a, b, exe], {}, 'TOO_MANY_FILES'],
      [[a, b], { maxCount: 1 }, 'TOO_MANY_FILES'],
      [[a], { maxSize: 4 }, 'FILE_TOO_LARGE'],
      [[a], { limits: { fileSize: 4 } }, 'FILE_TOO_LARGE'],
      [[a], { allowedTypes: ['image/*'] }, 'TYPE_REFUSED'],
      [[], { required: true }, 'FILE_REQUIRED'],
      [[a, a], {}, 'TICKET_REPEATED'],
      ...['', null, 5, [b], 'nonsense'].map((bad) => [[a, bad], {}, 'TICKET_UNKNOWN']),
    ] as any) {
      expect(await codeOf(site.use(tickets, { ...KIM, ...rules }, work))).toBe(code);
    }
    expect(work).not.toHaveBeenCalled();
    expect(await site.use([a, exe], { ...KIM, deniedExtensions: [], maxSize: 5 })).toBe(
      'a.txt\nc.exe',
    );
  });

  it('runs the hooks with `req`, and words a refusal in its language', async () => {
    const [req, seen] = [{ language: 'ko' }, []];
    const site = await start({
      language: (req) => req.language,
      beforeUpload: (_, given) => seen.push(given),
      afterUpload: async (file, given) => (
        seen.push(given),
        file.originalName === 'virus' && fail()
      ),
      naming: (file, given) => `${given.language}-${file.originalName}`,
    });
    expect(await site.use([await site.stage('a')], { ...KIM, req })).toBe('ko-a');
    expect(seen.map((given) => given === req)).toEqual([true, true]);
    await expect(site.use([await site.stage('virus')])).rejects.toThrow('The database is down.');
    await expect(site.use(['gone'], { req })).rejects.toThrow('첨부 파일');
  });

  it("gives a tenant's share back with no request, and can stage the file again", async () => {
    const rules = {
      owner,
      quotaOwner: (req) => req.headers['x-tenant'],
      quota: (req) => (req.headers.host, 9),
    };
    const site = await start(rules, rules);
    const waiting = waitingIn({ dir: site.dir, options: () => ({}) });
    const first = await site.stage('abc', { 'x-user': 'kim', 'x-tenant': 'acme' });
    const second = await site.use([first], KIM, stageAll);
    expect(await waiting('acme')).toEqual({ bytes: 3, openUploads: 1 });
    expect(await site.use([second])).toBe('abc');
    expect(await waiting('acme')).toEqual({ bytes: 0, openUploads: 0 });
  });

  it('names what is wrong with a call, and keeps the tickets', async () => {
    const site = await start({ limits: (req) => req.user.limits });
    const tickets = [await site.stage('a')];
    await expect(site.use(tickets[0])).rejects.toThrow('useTickets: tickets must be a list.');
    await expect(site.use(tickets, KIM, 'save')).rejects.toThrow('work must be a function');
    await expect(site.use(tickets, null)).rejects.toThrow('the options must be an object');
    await expect(site.use(tickets, { owner: { id: 1 }, allowedType: [] })).rejects.toThrow(
      'useTickets: owner must be a string or a number; allowedType is not an option.',
    );
    await expect(site.use(tickets)).rejects.toThrow('give useTickets the option req');
    expect(await site.use(tickets, { ...KIM, req: { user: {} } })).toBe('a');
  });
});

it('names the cause if the state store refuses every change', async () => {
  const site = await startWith(startHandler);
  const tickets = [await site.stage('a')];
  const swap = jest.spyOn(DiskState.prototype, 'swap').mockResolvedValue(undefined);
  const using = site.use(tickets).finally(() => swap.mockRestore());
  await expect(using).rejects.toMatchObject({
    code: 'STORAGE_FAILED',
    message: expect.stringContaining('The state store refuses to change'),
  });
  expect(await site.use(tickets)).toBe('a');
});

it("takes hooks from Nest's providers, and throws Nest's exceptions", async () => {
  @Injectable()
  class ModuleHooks {
    afterUpload = (file) => file.originalName === 'virus' && fail();
  }
  @Injectable()
  class OwnHooks {
    naming = () => 'renamed';
  }
  const site = await startWith(startContext, { hooks: ModuleHooks }, {}, [ModuleHooks, OwnHooks]);
  await expect(site.use([await site.stage('virus')])).rejects.toThrow('The database is down.');
  expect(await site.use([await site.stage('a')], { ...KIM, hooks: OwnHooks })).toBe('renamed');
  await expect(site.use([], { hooks: class Missing {} })).rejects.toThrow(
    'useTickets takes its hooks from Missing',
  );
  await expect(site.use(['gone'])).rejects.toBeInstanceOf(DextUploadException);
});
