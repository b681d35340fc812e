import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import path from 'node:path';
import { TAKES_TICKETS } from '../contracts/tickets.js';
import { postJson, stageAll } from '../support/board.js';
import { cleanUp, defer, eventually, filesUnder, scratch } from '../support/files.js';
import { startExpress } from '../support/fronts.js';
import { useShortLeases } from '../support/lease.js';
import { SENDERS } from '../support/x5.js';

useShortLeases();
afterEach(cleanUp);

// The table is a folder, and its unique column the names of the files in it.
const DIES_AFTER_ITS_COMMIT = `
  import fs from 'node:fs';
  import express from 'express';
  import { createDEXTUploadX5Handler } from './.build/test/lib/express/index.js';
  const [options, table] = process.argv.slice(1);
  const upload = createDEXTUploadX5Handler({
    ...JSON.parse(options),
    onComplete: ({ file }) =>
      upload.storage.transaction(async (tx) => {
        fs.writeFileSync(table + '/' + file.id, (await tx.save(file)).key, { flag: 'wx' });
        process.kill(process.pid, 'SIGKILL');
      }),
  });
  const server = express().use(express.json(), upload)
    .listen(0, '127.0.0.1', () => console.log(String(server.address().port)));`;

it("stops a second row, and undoes its file, by a unique column for a ticket's id", async () => {
  const table = scratch();
  const insert = ([item]) =>
    app.storage
      .transaction(async (tx) =>
        fs.writeFileSync(path.join(table, item.id), (await tx.save(item)).key, { flag: 'wx' }),
      )
      .catch(({ code }) => code);
  const app = await startExpress(TAKES_TICKETS, { handler: insert });
  const stager = await startExpress({ uploadDir: app.dir }, { handler: stageAll });
  const attachments = [(await SENDERS.form(stager.url, 'a', 'data')).text];

  const options = JSON.stringify({ ...TAKES_TICKETS, uploadDir: app.dir, fsync: false });
  const args = ['--input-type=module', '-e', DIES_AFTER_ITS_COMMIT, options, table];
  const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] });
  defer(() => child.kill('SIGKILL'));
  const port = Number(String(await once(child.stdout, 'data')));
  await expect(postJson(`http://127.0.0.1:${port}`, { attachments })).rejects.toMatchObject({
    code: 'ECONNRESET',
  });

  await eventually(async () => (await postJson(app.url, { attachments })).text === 'EEXIST');
  expect(filesUnder(table)).toEqual([expect.stringMatching(/^[0-9a-f]{32}$/)]);
  expect([app.saved(), String(app.read('a'))]).toEqual([['a'], 'data']);
});
