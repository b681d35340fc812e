import { brotliCompressSync, brotliDecompressSync } from 'node:zlib';
import { UploadEngine } from '../../lib/core/engine.js';
import { rawOf } from '../support/adapters.js';
import { saveAll, startApp } from '../support/app.js';
import { cleanUp } from '../support/files.js';
import { field } from '../support/http.js';
import { Tus } from '../support/tus.js';
import { Exts } from '../support/x5.js';

afterEach(cleanUp);

const DATA = Buffer.from('12345678');

/** Its client has lost the reply, and so still has the key. */
async function uploaded(settings) {
  const app = await startApp();
  const first = new Exts(app.url, 'a.txt', DATA, settings);
  expect((await first.upload(4)).text).toBe('a.txt');
  return { app, first };
}

describe('a receipt', () => {
  it('answers a retry whose fields come in another order', async () => {
    const { app, first } = await uploaded({ fields: { post: 'A', tag: 'x' }, metadata: 'k' });
    const retry = first.fork({ fields: { tag: 'x', post: 'A' }, id: 'after a reload' });
    expect([(await retry.upload(4)).text, app.calls.length]).toEqual(['a.txt', 1]);
  });

  it('answers a retry by a client that sends some fields with its last block alone', async () => {
    const app = await startApp();
    const exts = new Exts(app.url, 'a.txt', DATA, { fields: { csrf: '1' } });
    for (let tries = 0; tries < 2; tries++) {
      await exts.prepare();
      expect((await exts.block(8, { extra: [field('post', 'A')] })).text).toBe('a.txt');
    }
    expect(app.calls).toHaveLength(1);
  });

  it('leaves the same file for another post to the handler, and still answers the first', async () => {
    const { app, first } = await uploaded({ fields: { post: 'A' } });
    expect((await first.fork({ fields: { post: 'B' } }).upload(4)).text).toBe('a (1).txt');
    expect((await first.upload(4)).text).toBe('a.txt');
    expect(app.calls.map(({ body }) => body.post)).toEqual(['A', 'B']);
  });

  it.each([
    ['other metadata', { metadata: 'post[SPLT]B' }],
    ['one more field', { fields: { post: 'A', draft: '1' } }],
    ['one field less', { fields: {} }],
    ['another name', { name: 'b.txt' }],
  ])('refuses a last block with %s, whose client then gets a new key', async (_, change) => {
    const { app, first } = await uploaded({ fields: { post: 'A' }, metadata: 'post[SPLT]A' });
    const second = first.fork(change);
    expect((await second.upload(4)).status).toBe(409);
    expect([(await second.upload(4)).status, app.calls.length]).toEqual([200, 2]);
    expect([(await first.upload(4)).text, app.calls.length]).toEqual(['a.txt', 2]);
  });

  it('does not answer a second tab that was sending the same file for another post', async () => {
    const app = await startApp();
    const first = new Exts(app.url, 'a.txt', DATA, { fields: { post: 'A' } });
    await first.prepare();
    await first.block(4);
    const second = first.fork({ fields: { post: 'B' } });
    await first.block(4);
    expect((await second.block(4)).status).toBe(409);
    expect((await first.upload(4)).text).toBe('a.txt');
    await second.upload(4);
    expect(app.calls.map(({ body }) => body.post)).toEqual(['A', 'B']);
  });

  it("does not answer a client's own key that comes for another post", async () => {
    const app = await startApp();
    const settings = { key: `new-${'k'.repeat(22)}`, metadata: 'A' };
    const first = new Exts(app.url, 'a.txt', DATA, settings);
    await first.block(8);
    expect((await first.fork({ metadata: 'B' }).block(8)).status).toBe(404);
    expect([(await first.upload(8)).text, app.calls.length]).toEqual(['a.txt', 1]);
  });

  it('answers any request if it has no digests, as those of 0.3 have none', async () => {
    const { app, first } = await uploaded({ fields: { post: 'A' } });
    const { state } = app.nest.get(UploadEngine).services;
    const [{ id }] = app.calls[0].files;
    const stored = await state.read('upload', id);
    const record = JSON.parse(stored.value);
    record.receipt = { ...record.receipt, fields: undefined, item: undefined };
    await state.swap('upload', id, stored, { ...stored, value: JSON.stringify(record) });
    const retry = first.fork({ fields: { post: 'B' } });
    expect([(await retry.upload(4)).text, app.calls.length]).toEqual(['a.txt', 1]);
  });

  it('is given in its coding only to a client that accepts that', async () => {
    const handler = async (files, _body, _req, res) => {
      const text = await saveAll(files);
      rawOf(res).setHeader('content-encoding', 'br').end(brotliCompressSync(text));
      // Nest would answer a second time.
      await new Promise(() => {});
    };
    const app = await startApp({ tus: true }, { handler });
    const [exts, tus] = [new Exts(app.url, 'a.txt', DATA), new Tus(app.url, 'b.txt', DATA)];
    await Promise.all([exts.upload(8), tus.create().then(() => tus.patch())]);
    const coded = await exts.fork({ headers: { 'accept-encoding': 'gzip, br' } }).block(8);
    expect(String(brotliDecompressSync(coded.bytes))).toBe('a.txt');
    const plain = [await exts.block(8), await tus.send('GET')];
    expect(plain.map(({ text, headers }) => [text, headers['content-encoding']])).toEqual([
      ['a.txt', undefined],
      ['b.txt', undefined],
    ]);
  });
});

it("keeps an unfinished upload's bytes when a field changes", async () => {
  const app = await startApp();
  const before = new Exts(app.url, 'a.txt', DATA, { fields: { csrf: '1' } });
  await before.prepare();
  await before.block(4);
  const after = before.fork({ fields: { csrf: '2' } });
  await after.prepare();
  expect([after.offset, (await after.block(4)).text]).toEqual([4, 'a.txt']);
  expect([app.read('a.txt'), app.calls[0].body.csrf]).toEqual([DATA, '2']);
});
