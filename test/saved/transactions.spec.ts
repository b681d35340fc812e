import fsPromises from 'node:fs/promises';
import { Controller, Post, RequestTimeoutException } from '@nestjs/common';
import { from, mergeMap, race } from 'rxjs';
import { StorageService, UploadedDextFiles } from '../../lib/index.js';
import { startApp } from '../support/app.js';
import { diskStore, fail, postJson, stageAll, WIRES } from '../support/board.js';
import { intercept, systemError } from '../support/disk-kinds.js';
import { cleanUp, eventually, latch, writeTree } from '../support/files.js';
import { startExpress } from '../support/fronts.js';
import { orphansSuite } from '../contracts/orphans.js';
import { TAKES_TICKETS } from '../contracts/tickets.js';
import { transactionRequestSuite } from '../contracts/transactions-in-requests.js';
import { transactionSuite } from '../contracts/transactions.js';
import { SENDERS } from '../support/x5.js';

afterEach(cleanUp);

function openStore() {
  const store = diskStore();
  return {
    ...store,
    tickMs: 30,
    plant: (keys) => writeTree(store.dir, Object.fromEntries(keys.map((key) => [key, 'data']))),
    failRemovals() {
      let isFailing = true;
      intercept(fsPromises, 'unlink', (unlink, file) =>
        isFailing && !file.includes('.tmp')
          ? Promise.reject(systemError('EIO', 'unlink'))
          : unlink(file),
      );
      return () => (isFailing = false);
    },
  };
}

describe('outside a request', () => transactionSuite(openStore));
describe('in Nest', () => transactionRequestSuite(openStore, startApp, false));
describe('in Nest with rollback', () => transactionRequestSuite(openStore, startApp, true));
describe('in the Express handler', () => transactionRequestSuite(openStore, startExpress, true));
describe('orphans', () => orphansSuite(openStore));

it.each(Object.entries(WIRES))(
  'by %s, keeps the file of a row that will not serialise, under rollback',
  async (_, send) => {
    @Controller()
    class Posts {
      constructor(private readonly storage: StorageService) {}

      @Post('posts')
      create(@UploadedDextFiles() [file]) {
        return this.storage.transaction(async (tx) => ({ id: 1n, file: await tx.save(file) }));
      }
    }
    const app = await startApp({ rollback: true, tus: true }, { controllers: [Posts] });
    expect((await send(`${app.origin}/posts`, 'a', 'data')).status).toBe(500);
    expect([app.saved(), app.tempBytes()]).toEqual([['a'], []]);
  },
);

describe.each([true, false])('with rollback %s, work that outlives a timeout', (rollback) => {
  it.each([
    ['returns keeps its file, and uses its ticket', () => {}, ['a'], 400],
    ['throws loses its file, and leaves its ticket', fail, [], 200],
  ])('and %s', async (_, end, saved, nextStatus) => {
    const [timeUp, answered, ended] = [latch(), latch(), latch()];
    const work = async (tx, [file]) => (timeUp.open(await tx.save(file)), await answered, end());
    const handler = (files, body) =>
      body.isSlow
        ? storage.transaction((tx) => work(tx, files)).finally(ended.open)
        : files[0].save();
    const intercept = (context, next) => {
      const expiry = from(timeUp).pipe(
        mergeMap(() => Promise.reject(new RequestTimeoutException())),
      );
      const isSlow = context.switchToHttp().getRequest().body?.isSlow;
      return isSlow ? race(next.handle(), expiry) : next.handle();
    };
    const providers = [{ provide: 'APP_INTERCEPTOR', useValue: { intercept } }];
    const app = await startApp({ rollback, ...TAKES_TICKETS }, { handler, providers });
    const storage = app.nest.get(StorageService);
    const stager = await startApp({ uploadDir: app.dir }, { handler: stageAll });
    const attachments = [(await SENDERS.form(stager.url, 'a', 'data')).text];

    expect((await postJson(app.url, { attachments, isSlow: true })).status).toBe(408);
    expect((await postJson(app.url, { attachments })).status).toBe(409);
    answered.open();
    await ended;
    expect(app.saved()).toEqual(saved);
    await eventually(async () => (await postJson(app.url, { attachments })).status === nextStatus);
    expect([app.saved(), app.tempBytes()]).toEqual([['a'], []]);
  });
});
