import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { jest } from '@jest/globals';
import { UnprocessableEntityException } from '@nestjs/common';
import { UploadEngine } from '../../lib/core/engine.js';
import { saveAll, startApp } from '../support/app.js';
import { intercept } from '../support/disk-kinds.js';
import { cleanUp, eventually } from '../support/files.js';
import { form } from '../support/http.js';
import { Exts } from '../support/x5.js';

afterEach(cleanUp);
afterEach(() => jest.restoreAllMocks());

const DATA = Buffer.from('data');
const AS_JSON = { accept: 'application/json' };
const newKey = () => `new-${randomBytes(16).toString('base64url')}`;
const fileFor = (app, settings = {}) =>
  new Exts(app.url, 'a.txt', DATA, { key: newKey(), headers: AS_JSON, ...settings });
const codeOf = (reply) => [reply.status, JSON.parse(reply.text).code];

async function startWatched(options = {}, extras = {}) {
  const events = [];
  const app = await startApp({ ...options, onEvent: (event) => events.push(event) }, extras);
  return { ...app, events, types: () => events.map(({ type }) => type) };
}

describe('a file whose key the client has made', () => {
  it('takes one request, with the hooks and events of any upload', async () => {
    const seen = [];
    const app = await startWatched({ beforeUpload: ({ id, size }) => void seen.push([id, size]) });
    expect(await fileFor(app).block(4)).toMatchObject({ status: 200, text: 'a.txt' });
    expect(app.read('a.txt')).toEqual(DATA);
    const [{ id }] = app.calls[0].files;
    expect(seen).toEqual([[id, 4]]);
    expect(app.events).toMatchObject([
      { type: 'started', id, wire: 'exts', name: 'a.txt', bytes: 4 },
      { type: 'completed', id, bytes: 4 },
    ]);
  });

  it('runs the handler once for repeats, at the same time or after preparing', async () => {
    const app = await startWatched();
    const exts = fileFor(app);
    const racers = await Promise.all([1, 2, 3].map(() => exts.fork().block(4)));
    expect(racers.filter(({ status }) => status !== 409).map(({ text }) => text)).toContain(
      'a.txt',
    );
    expect((await exts.block(4)).text).toBe('a.txt');
    await exts.prepare();
    expect([exts.offset, (await exts.block(4)).text]).toEqual([4, 'a.txt']);
    expect([app.calls.length, app.types()]).toEqual([1, ['started', 'completed']]);
  });

  it('keeps its bytes for a retry after the handler has failed', async () => {
    let failures = 1;
    const handler = (files) => (failures-- ? Promise.reject(new Error('down')) : saveAll(files));
    const app = await startApp({}, { handler });
    const exts = fileFor(app);
    expect((await exts.block(4)).status).toBe(500);
    await exts.prepare();
    expect([exts.offset, (await exts.block(4)).text]).toEqual([4, 'a.txt']);
    expect(app.read('a.txt')).toEqual(DATA);
  });

  it.each([4, 0])('takes at most 5 flushes for %i bytes, with its save', async (size) => {
    const app = await startApp({ fsync: true });
    // The first upload also writes the secret, and makes the folders.
    await fileFor(app, { name: 'first.txt' }).block(4);
    const handle = await fs.promises.open(process.execPath);
    const FileHandle = Object.getPrototypeOf(handle);
    await handle.close();
    const spies = [
      jest.spyOn(fs, 'fsync'),
      jest.spyOn(fs, 'fdatasync'),
      jest.spyOn(FileHandle, 'sync'),
      jest.spyOn(FileHandle, 'datasync'),
    ];
    expect((await fileFor(app, { size, bytes: DATA.subarray(0, size) }).block(4)).text).toBe(
      'a.txt',
    );
    const flushes = spies.flatMap((spy) => spy.mock.calls).length;
    // Windows cannot flush a folder, which leaves the bytes and the receipt.
    expect(flushes).toBeGreaterThanOrEqual(2);
    expect(flushes).toBeLessThanOrEqual(5);
  });

  it('gives 409 to a first block whose file a newer request has removed before its flush', async () => {
    const app = await startApp({ fsync: true });
    const exts = fileFor(app);
    const { partials } = app.nest.get(UploadEngine).services.storage;
    const other = await startApp({ uploadDir: app.dir });
    intercept(partials, 'flush', async (flush, upload) => {
      await exts.fork({ url: other.url }).block(4);
      await eventually(async () => !(await partials.holds(upload)));
      return flush.call(partials, upload);
    });
    expect(codeOf(await exts.block(2))).toEqual([409, 'UPLOAD_SUPERSEDED']);
    expect([app.saved(), app.read('a.txt')]).toEqual([['a.txt'], DATA]);
  });

  it('flushes its record before a listener hears of its start, or a power cut could repeat that', async () => {
    const app = await startWatched();
    const { state } = app.nest.get(UploadEngine).services;
    const writes = [];
    intercept(state, 'swap', (swap, kind, id, expected, next) => {
      if (kind === 'upload' && !expected) writes.push([next.flush ?? true, app.types()]);
      return swap.call(state, kind, id, expected, next);
    });
    await fileFor(app).block(4);
    expect([writes, app.types()]).toEqual([[[true, []]], ['started', 'completed']]);
  });

  it('is another upload for another owner', async () => {
    const app = await startApp({ owner: (req) => req.headers['x-user'] });
    const exts = fileFor(app, { headers: { 'x-user': 'kim' } });
    await exts.block(4);
    await exts.fork({ headers: { 'x-user': 'lee' } }).block(4);
    expect(new Set(app.calls.map(({ files }) => files[0].id)).size).toBe(2);
  });

  it.each([
    ['a cancel', (exts) => exts.send(form(exts.actionField('cancelling')))],
    ['a preparing that found nothing', (exts) => exts.prepare()],
    ['a success at another URL', (exts) => exts.fork({ url: `${exts.url}?b` }).block(4)],
    ['a file of another size', (exts) => exts.fork({ size: 2 }).block(2)],
    ['a file in another folder', (exts) => exts.fork({ folder: 'b' }).block(4)],
  ])('is not found, unlike on a 0.3 server, after %s', async (_, spend) => {
    const app = await startApp();
    const exts = fileFor(app);
    expect((await spend(exts.fork())).status).toBe(200);
    const handled = app.calls.length;
    expect(codeOf(await exts.block(4))).toEqual([404, 'UPLOAD_NOT_FOUND']);
    expect(app.calls).toHaveLength(handled);
  });

  it('does not start again after a refusal', async () => {
    const beforeUpload = () => Promise.reject(new UnprocessableEntityException());
    const app = await startWatched({ beforeUpload });
    const exts = fileFor(app);
    expect([(await exts.block(4)).status, (await exts.block(4)).status]).toEqual([422, 404]);
    expect(app.types()).toEqual(['started', 'refused']);
  });

  it('starts under a new id when it is prepared after its receipt has expired', async () => {
    const app = await startWatched({ expireAfterMs: 300 });
    const exts = fileFor(app);
    await exts.block(4);
    await eventually(() => app.leftovers().length === 0);
    await exts.upload(4);
    const started = app.events.filter(({ type }) => type === 'started');
    expect(new Set(started.map(({ id }) => id)).size).toBe(2);
  });

  it('is refused if the key is short enough to guess', async () => {
    const app = await startApp();
    expect(codeOf(await fileFor(app, { key: 'new-1' }).block(4))).toEqual([400, 'ACTION_INVALID']);
  });
});
