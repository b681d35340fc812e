import { once } from 'node:events';
import { Controller, Post } from '@nestjs/common';
import express from 'express';
import session from 'express-session';
import { UploadEngine } from '../../lib/core/engine.js';
import { createDEXTUploadX5Handler } from '../../lib/express/index.js';
import { DextUpload, StorageService, UploadedDextFiles } from '../../lib/index.js';
import { saveAll, startApp } from '../support/app.js';
import { fail, postJson, stageAll, WIRES } from '../support/board.js';
import { bytesOf, cleanUp, defer, eventually, latch, scratch } from '../support/files.js';
import { Tus } from '../support/tus.js';
import { waitingFor } from '../support/waiting.js';
import { Exts, SENDERS } from '../support/x5.js';

afterEach(cleanUp);

const owner = () => 'demo';
const FIELDS = { DEXTUploadX5_FileData: {}, upload: {}, tickets: { tickets: true } };
const servicesOf = (app) => app.nest.get(UploadEngine).services;

/** An app that stages the files of a request with `x-stage`, and gives the others to `handler`. */
async function startBoard(options, handler) {
  const app = await startApp(
    { fileFields: FIELDS, tus: true, ...options },
    { handler: (files, _body, req) => (req.headers['x-stage'] ? stageAll : handler)(files) },
  );
  return { ...app, ticket: (await SENDERS.form(app.url, 'staged', 'a', { 'x-stage': '1' })).text };
}

it.each(Object.entries(WIRES))(
  "sets a session's cookie on our own empty reply to %s",
  async (_, send) => {
    const upload = createDEXTUploadX5Handler({
      uploadDir: scratch(),
      tus: true,
      rollback: true,
      onComplete: async ({ file, req }) => Object.assign(req.session, await file.save()),
    });
    const sessions = session({ secret: 'test', resave: false, saveUninitialized: false });
    const server = express().use(sessions, upload).listen(0, '127.0.0.1');
    await once(server, 'listening');
    defer(() => server.close().closeAllConnections());
    const { headers } = await send(
      `http://127.0.0.1:${(server.address() as any).port}/a`,
      'a',
      'abc',
    );
    expect(headers['set-cookie']).toEqual([expect.stringContaining('connect.sid')]);
  },
);

it('uses a ticket up in a transaction that commits after its request has failed', async () => {
  const [saved, mayCommit] = [latch(), latch()];
  let committing;
  const app = await startBoard({}, async ([file]) => {
    const storage = app.nest.get(StorageService);
    committing = storage.transaction(async (tx) => (saved.open(await tx.save(file)), mayCommit));
    await saved;
    fail();
  });
  const use = async () => (await postJson(app.url, { tickets: app.ticket })).status;
  expect([await use(), await use()]).toEqual([500, 409]);
  mayCommit.open();
  await committing;
  expect([await use(), app.saved()]).toEqual([400, ['staged']]);
  await eventually(() => app.tempBytes().length === 0);
});

it("keeps no reply for an upload whose saves are undone by its ticket's takeover", async () => {
  const app = await startBoard({ rollback: true }, async (files) => {
    const reply = await saveAll(files);
    const [{ state }, { id }] = [servicesOf(app), files[1]];
    const stored = await state.read('upload', id);
    await state.swap('upload', id, stored, { ...stored, lease: '1-finishing' });
    return reply;
  });
  const metadata = { field: 'upload', tickets: app.ticket };
  const tus = new Tus(app.url, 'a', bytesOf(100), { metadata });
  await expect(tus.upload()).rejects.toMatchObject({ code: 'ECONNRESET' });
  expect([(await tus.head()).headers['upload-offset'], app.saved()]).toEqual(['99', []]);
});

it('holds an upload or a ticket that began elsewhere to the quota of the route where it ends', async () => {
  @Controller()
  class Tight {
    @Post('tight')
    @DextUpload({ quota: () => 100 })
    upload(@UploadedDextFiles() files) {
      return saveAll(files);
    }
  }
  for (const [size, status] of [
    [100, 200],
    [101, 413],
  ]) {
    const app = await startApp(
      { owner, fileFields: FIELDS },
      { controllers: [Tight], handler: stageAll },
    );
    const exts = new Exts(app.url, 'a', bytesOf(size));
    await exts.prepare();
    await exts.block(10);
    expect((await exts.fork({ url: `${app.origin}/tight` }).finish(size)).status).toBe(status);
    const tickets = (await SENDERS.form(app.url, 'b', bytesOf(size))).text;
    expect((await postJson(`${app.origin}/tight`, { tickets })).status).toBe(status);
  }
});

it('counts a file once, however often its handler stages it and then fails', async () => {
  const handler = (files) => stageAll(files).then(fail);
  const app = await startApp({ owner, tus: true, quota: () => 1000 }, { handler });
  const tus = new Tus(app.url, 'a', bytesOf(1000));
  for (let tries = 0; tries < 3; tries++) expect((await tus.upload()).status).toBe(500);
  expect(await waitingFor(servicesOf(app).ledger, 'demo')).toEqual({ bytes: 1000, openUploads: 1 });
});

it('counts a file that is staged at the second try', async () => {
  const handler = async ([file]) => {
    const { storage, ledger } = servicesOf(app);
    storage.partials.adopt = async () => (delete storage.partials.adopt, fail());
    await file.stage().catch(() => file.stage());
    return waitingFor(ledger, 'demo');
  };
  const app = await startApp({ owner, quota: () => 5000 }, { handler });
  const { text } = await SENDERS.form(app.url, 'a', bytesOf(1000));
  expect(JSON.parse(text)).toEqual({ bytes: 1000, openUploads: 1 });
});
