import fs from 'node:fs';
import { jest } from '@jest/globals';
import { saveAll, startApp } from '../support/app.js';
import { diskStore, postJson, stageAll, WIRES } from '../support/board.js';
import { cleanUp, defer, eventually } from '../support/files.js';
import { FRONTS, startExpress } from '../support/fronts.js';
import { field, file, form, post } from '../support/http.js';
import { TAKES_TICKETS, ticketSuite } from '../contracts/tickets.js';
import { SENDERS } from '../support/x5.js';

afterEach(cleanUp);

describe.each(Object.entries(FRONTS))('in %s', (_, start) => ticketSuite(diskStore, start));

async function startBoard(options = {}, handler: any = saveAll) {
  const app = await startApp({ ...TAKES_TICKETS, ...options }, { handler });
  const stager = await startApp({ ...options, uploadDir: app.dir }, { handler: stageAll });
  return { ...app, stager, use: (attachments) => postJson(app.url, { attachments }) };
}

describe.each(Object.entries(WIRES))('staged by %s', (_, send) => {
  it.each([true, false])('copies no byte, with rollback %s', async (rollback) => {
    const app = await startBoard({ rollback, fsync: true, tus: true });
    let inode;
    const handler = ([item]) => ((inode = fs.statSync(item.tmpPath).ino), item.stage());
    const stager = await startApp({ uploadDir: app.dir, tus: true }, { handler });
    await app.use((await send(stager.url, 'a', 'data')).text);
    expect(fs.statSync(`${app.dir}/a`)).toMatchObject({ ino: inode, nlink: 1 });
  });
});

it('expires with its bytes', async () => {
  const app = await startBoard({ expireAfterMs: 100 });
  const { status, text } = await SENDERS.form(app.stager.url, 'a', 'data');
  await eventually(() => app.leftovers().length === 0);
  expect([status, (await app.use(text)).status]).toEqual([200, 400]);
});

it('is unknown once its bytes are lost', async () => {
  const app = await startBoard();
  const ticket = (await SENDERS.form(app.stager.url, 'a', 'data')).text;
  fs.rmSync(`${app.dir}/.tmp/${app.tempBytes()[0]}`);
  expect([(await app.use(ticket)).status, app.leftovers()]).toEqual([400, []]);
});

it('gives one ticket for a file, which is either staged or saved', async () => {
  const message = (error) => error.message;
  const handler = async ([a, b]) => ({
    tickets: new Set(await Promise.all([a.stage(), a.stage()])).size,
    text: String(await a.buffer()),
    saving: await a.save().catch(message),
    staging: await b
      .save()
      .then(() => b.stage())
      .catch(message),
  });
  const app = await startApp({}, { handler });
  expect(
    JSON.parse((await post(app.url, form(file('f', 'a', 'data'), file('f', 'b')))).text),
  ).toEqual({
    tickets: 1,
    text: 'data',
    saving: expect.stringContaining('it was staged'),
    staging: expect.stringContaining('it was saved'),
  });
  expect([app.saved(), app.tempBytes().length]).toEqual([['b'], 1]);
});

it('hands over a refused ticket under flushing', async () => {
  const fileFields = { attachments: { tickets: true, allowedExtensions: ['png'] } };
  const app = await startApp(
    { fileFields, filterAction: 'flushing' },
    { handler: ([item]) => item.rejection.code },
  );
  const stager = await startApp({ uploadDir: app.dir }, { handler: stageAll });
  const attachments = (await SENDERS.form(stager.url, 'a.txt', 'data')).text;
  expect([(await postJson(app.url, { attachments })).text, app.leftovers()]).toEqual([
    'EXTENSION_REFUSED',
    [],
  ]);
});

it('removes the files of a form whose ticket is no good', async () => {
  const app = await startBoard();
  const reply = await post(
    app.url,
    form(file('attachments', 'a', 'data'), field('attachments', 'bad')),
  );
  expect([reply.status, app.calls, app.leftovers()]).toEqual([400, [], []]);
});

it('leaves text alone in a field that takes no tickets', async () => {
  const app = await startApp({ fileFields: { attachments: {} } });
  await postJson(app.url, { attachments: ['text'] });
  expect(app.calls).toEqual([{ files: [], body: { attachments: ['text'] } }]);
});

it('does not pass over tickets in a body that nothing has parsed', async () => {
  const logging = jest.spyOn(console, 'error').mockImplementation(() => {});
  defer(() => logging.mockRestore());
  const app = await startExpress(TAKES_TICKETS, { parsesBodies: false });
  expect(await postJson(app.url, { attachments: ['a'] })).toMatchObject({
    status: 500,
    text: expect.stringContaining('body parser'),
  });
});
