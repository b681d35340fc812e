import fs from 'node:fs';
import { UploadsService } from '../../lib/index.js';
import { DiskState } from '../../lib/state/disk/disk-state.js';
import { startApp } from '../support/app.js';
import { postJson } from '../support/board.js';
import { bytesOf, cleanUp, scratch, sha } from '../support/files.js';
import { unpackStore } from '../support/fixtures.js';
import { request } from '../support/http.js';
import { useShortLeases } from '../support/lease.js';
import { Tus } from '../support/tus.js';
import { Exts, SENDERS } from '../support/x5.js';
import { zipTexts } from '../support/zip.js';

afterEach(cleanUp);

// Written by the first release. Never remake it: every later release must open it as it is.
const FIXTURE = 'test/fixtures/format-1';

it('opens the upload, the receipt, the link and the keys of format version 1', async () => {
  const keys = JSON.parse(fs.readFileSync(`${FIXTURE}/keys.json`, 'utf8'));
  const uploadDir = scratch();
  unpackStore(FIXTURE, uploadDir);
  const app = await startApp({ uploadDir, compress: { resolve: () => [] } });

  const partial = new Exts(app.url, 'partial.bin', bytesOf(300, 'partial'), { key: keys.partial });
  expect((await partial.prepare()).text).toMatch(/;size=200$/);
  await partial.finish(100);
  expect(sha(app.read('partial.bin'))).toBe(sha(partial.bytes));

  const done = new Exts(app.url, 'done.txt', Buffer.from('done'), { key: keys.done });
  expect([(await done.upload(9)).text, app.calls.length]).toEqual(['done.txt', 1]);
  expect(zipTexts((await request(`${app.zipUrl}?compresskey=${keys.link}`)).bytes)).toEqual({
    'done.txt': 'done',
  });
});

it('opens a ticket of format 2', async () => {
  const fixture = 'test/fixtures/format-2/ticket';
  const { ticket } = JSON.parse(fs.readFileSync(`${fixture}/keys.json`, 'utf8'));
  const uploadDir = scratch();
  unpackStore(fixture, uploadDir);
  const app = await startApp({
    uploadDir,
    owner: () => 'kim',
    fileFields: { f: { tickets: true } },
  });

  const { text: key } = await postJson(app.url, { f: ticket });
  expect([key, String(app.read(key)), app.calls[0].files[0].metadata]).toEqual([
    'a/b/보고서.txt',
    'staged',
    { k: 'v' },
  ]);
});

it('opens the tus uploads of format 2', async () => {
  const fixture = 'test/fixtures/format-2/tus';
  const paths = JSON.parse(fs.readFileSync(`${fixture}/keys.json`, 'utf8'));
  const uploadDir = scratch();
  unpackStore(fixture, uploadDir);
  const app = await startApp({ uploadDir, tus: true, owner: () => 'kim' });
  const client = (name) => new Tus(app.url, name, bytesOf(300, name), { path: paths[name] });

  for (const [name, offset] of Object.entries({ known: 200, deferred: 100, failed: 299 })) {
    const tus = client(name);
    await tus.head();
    expect([tus.offset, (await tus.patch(300, { 'upload-length': 300 })).text]).toEqual([
      offset,
      name,
    ]);
  }
  await client('joined').join([client('first piece'), client('second piece')]);
  for (const name of ['known', 'deferred', 'failed', 'joined']) {
    expect(sha(app.read(name))).toBe(sha(client(name).bytes));
  }
  expect(app.calls[0].body).toEqual({ title: '제목' });
  expect([(await request(client('done').location)).text, app.calls.length]).toEqual(['done', 4]);
});

it('opens the uploads, the ticket, the quota and the file link of format 3', async () => {
  const fixture = 'test/fixtures/format-3/disk';
  const keys = JSON.parse(fs.readFileSync(`${fixture}/keys.json`, 'utf8'));
  const uploadDir = scratch();
  unpackStore(fixture, uploadDir);
  const events = [];
  const onEvent = ({ type, wire, name }) => events.push(`${type} ${wire} ${name}`);
  const options = { uploadDir, tus: true, links: true, owner: () => 'demo', quota: () => 1000 };
  const app = await startApp({ ...options, onEvent });
  const board = await startApp({ ...options, fileFields: { f: { tickets: true } } });
  const tooLarge = async () => (await SENDERS.EXTS(board.url, 'large', bytesOf(1001))).text;

  const listed = [];
  for await (const { kind, received } of app.nest.get(UploadsService).list({ owner: 'demo' }))
    listed.push(`${kind} ${received}`);
  expect(listed.sort()).toEqual(['exts 200', 'ticket 300', 'tus 200']);
  expect(await tooLarge()).toContain('room for 100 bytes');

  await new Exts(app.url, 'exts', bytesOf(300, 'exts'), { key: keys.exts }).upload(100);
  await new Tus(app.url, 'tus', bytesOf(300, 'tus'), { path: keys.tus, offset: 200 }).patch(100);
  await postJson(board.url, { f: keys.ticket });
  for (const name of ['exts', 'tus', 'ticket'])
    expect(sha(app.read(name))).toBe(sha(bytesOf(300, name)));
  expect(events).toEqual(['completed exts exts', 'completed tus tus']);
  expect(await tooLarge()).toContain('room for 1000 bytes');
  expect((await request(app.origin + keys.link)).text).toBe('saved');
});

describe('format 4', () => {
  const fixture = 'test/fixtures/format-4/disk';
  const keys = JSON.parse(fs.readFileSync(`${fixture}/keys.json`, 'utf8'));

  function optionsOnFixture() {
    const root = scratch();
    unpackStore(fixture, root);
    return {
      uploadDir: `${root}/main`,
      stores: { archive: { uploadDir: `${root}/archive` } },
      links: true,
      compress: { resolve: () => [] },
      owner: () => 'demo',
      quotaOwner: () => 'tenant',
      quota: () => 1000,
    };
  }

  it("repeats a receipt under the client's own key, but only for the same fields", async () => {
    const app = await startApp(optionsOnFixture());
    const retry = (post) =>
      new Exts(app.url, 'done.txt', Buffer.from('done'), { key: keys.done, fields: { post } });
    expect([(await retry('A').block(4)).text, app.calls.length]).toEqual(['done.txt', 0]);
    await retry('B').upload(4);
    expect(app.calls.map(({ body }) => body.post)).toEqual(['B']);
  });

  it("finishes the upload and the ticket, and gives the tenant's shares back", async () => {
    const options = optionsOnFixture();
    const app = await startApp(options);
    const board = await startApp({ ...options, fileFields: { f: { tickets: true } } });
    const tooLarge = async () => (await SENDERS.EXTS(board.url, 'large', bytesOf(1001))).text;
    expect(await tooLarge()).toContain('room for 400 bytes');

    const partial = new Exts(app.url, 'partial', bytesOf(300, 'partial'), { key: keys.partial });
    expect((await partial.prepare()).text).toMatch(/;size=200$/);
    await partial.finish(100);
    await postJson(board.url, { f: keys.ticket });
    for (const name of ['partial', 'ticket'])
      expect(sha(app.read(name))).toBe(sha(bytesOf(300, name)));
    expect(await tooLarge()).toContain('room for 1000 bytes');
  });

  it('serves links into a named store, and no copy of a pinned file', async () => {
    const { origin } = await startApp(optionsOnFixture());
    const pinned = await request(origin + keys.pinnedLink);
    expect([pinned.status, pinned.text]).toEqual([404, expect.stringContaining('not found')]);
    expect((await request(origin + keys.link)).text).toBe('done');
    expect(zipTexts((await request(origin + keys.zipLink)).bytes)).toEqual({ 'done.txt': 'done' });
  });
});

describe('an unflushed record of format 4, whose server died in the handler', () => {
  useShortLeases();

  it('is read as whole, and its upload is saved by a retry', async () => {
    const fixture = 'test/fixtures/format-4/unflushed';
    const { key, id } = JSON.parse(fs.readFileSync(`${fixture}/keys.json`, 'utf8'));
    const uploadDir = scratch();
    unpackStore(fixture, uploadDir);
    const app = await startApp({ uploadDir, fsync: true });

    const { text } = await new Exts(app.url, 'a', Buffer.from('data'), { key }).block(4);
    expect([text, String(app.read('a')), app.calls[0].files[0].id]).toEqual(['a', 'data', id]);
    const record = await new DiskState(`${uploadDir}/.tmp`, true).read('upload', id);
    // A record that was taken for torn would have started again at epoch 0.
    expect(record.lease).toBe('1-free');
  });
});
