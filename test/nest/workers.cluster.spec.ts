import { Logger, Module } from '@nestjs/common';
import { Queue, QueueEvents } from 'bullmq';
import { DextUploadModule } from '../../lib/index.js';
import { RedisState } from '../../lib/state/redis/index.js';
import { startApp } from '../support/app.js';
import { redisClient } from '../support/backends.js';
import { fail } from '../support/board.js';
import { cleanUp, defer, eventually } from '../support/files.js';
import { codeOfGuide } from '../support/guide-code.js';
import { file, form, post } from '../support/http.js';
import { startRedis } from '../support/servers.js';

const load = codeOfGuide('workers');
const { ReportsController } = await load('reports.controller');
const { Reports, ReportsProcessor } = await load('reports.processor');
const { startWorker } = await load('reports.worker');

afterEach(cleanUp);

/** The guide's API under the prefix `api`, and its worker, which has no HTTP server. */
async function start({ workerPrefix = '/api' } = {}) {
  const { port } = await startRedis('--appendonly', 'no');
  const connection = { host: '127.0.0.1', port };
  const [queue, events] = [
    new Queue('reports', { connection }),
    new QueueEvents('reports', { connection }),
  ];
  defer(() => Promise.all([queue.close(), events.close()]));
  await events.waitUntilReady();
  function shared() {
    const client = redisClient(port);
    defer(() => client.disconnect());
    return { state: new RedisState({ client }), secret: 'the secret of both' };
  }

  const api = await startApp(
    { ...shared(), links: true },
    {
      controllers: [ReportsController],
      providers: [
        {
          provide: Queue,
          useFactory: () => ({ add: (...args: [any, any, any]) => queue.add(...args) }),
        },
      ],
      configure: (nest) =>
        nest.setGlobalPrefix('api').use((req, _res, next) => ((req.user = { id: 'kim' }), next())),
    },
  );

  const rows = [];
  const reports: any = { insert: async (row) => void rows.push(row) };
  const links = { publicUrl: api.origin + workerPrefix };
  @Module({
    imports: [DextUploadModule.forRoot({ ...shared(), uploadDir: api.dir, links })],
    providers: [ReportsProcessor, { provide: Reports, useValue: reports }],
  })
  class WorkerModule {}
  Logger.overrideLogger(false);
  defer(await startWorker(WorkerModule, connection));

  const send = (name) => post(`${api.origin}/api/reports`, form(file('file', name, 'a,b')));
  const jobOf = (reply) => queue.getJob(JSON.parse(reply.text).jobId);
  const resultOf = async (reply) => (await jobOf(reply)).waitUntilFinished(events);
  return { api, queue, rows, reports, send, jobOf, resultOf };
}

it("saves a job's file at its second try, and makes a link that the API serves", async () => {
  const { api, rows, reports, send, jobOf, resultOf } = await start();
  const { insert } = reports;
  reports.insert = () => ((reports.insert = insert), fail());
  const reply = await send('가.csv');
  const { url } = await resultOf(reply);
  expect([await (await fetch(url)).text(), (await jobOf(reply)).attemptsMade]).toEqual(['a,b', 2]);
  expect(rows).toEqual([{ userId: 'kim', key: 'reports/가.csv' }]);
  await eventually(() => expect([api.saved(), api.tempBytes()]).toEqual([['reports/가.csv'], []]));
});

it('does not try again for a rejected file, nor save twice for a job that runs twice', async () => {
  const { api, queue, send, jobOf, resultOf } = await start();
  const rejected = await send('a.exe');
  await expect(resultOf(rejected)).rejects.toThrow('a.exe');
  expect((await jobOf(rejected)).attemptsMade).toBe(1);

  const reply = await send('a.csv');
  await resultOf(reply);
  const again = await queue.add('import', (await jobOf(reply)).data, { attempts: 3 });
  await expect(resultOf({ text: JSON.stringify({ jobId: again.id }) })).rejects.toThrow(
    'has been used',
  );
  expect(api.saved()).toEqual(['reports/a.csv']);
});

it('leaves no file waiting if the queue takes no job', async () => {
  const { api, queue, send } = await start();
  queue.add = fail;
  expect((await send('a.csv')).status).toBe(500);
  await eventually(() => expect(api.tempBytes()).toEqual([]));
});

it("makes links that give 404 if the worker's publicUrl lacks the global prefix", async () => {
  const { send, resultOf } = await start({ workerPrefix: '' });
  expect((await fetch((await resultOf(await send('a.csv'))).url)).status).toBe(404);
});
