import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { startApp } from '../support/app.js';
import { cleanUp, filesUnder, scratch, writeTree } from '../support/files.js';
import { askForZip, request } from '../support/http.js';
import { startNode } from '../support/node.js';
import { buildLastRelease } from '../support/release.js';
import { zipTexts } from '../support/zip.js';

const secret = 'shared';
const store = 'archive';
let build, app, pinning, older, archive;

beforeAll(async () => {
  build = buildLastRelease();
  archive = scratch();
  const resolve = ([entries]) => JSON.parse(entries);
  const stores = { archive: { uploadDir: archive } };
  app = await startApp({ secret, links: true, stores, compress: { resolve } });
  pinning = await startApp({ secret, links: { pin: true }, uploadDir: app.dir });
  older = await startNode({ secret, links: true, uploadDir: app.dir }, { build });
}, 240_000);
beforeEach(() => {
  writeTree(app.dir, { a: 'default', 'dir/a': 'below' });
  writeTree(archive, { a: 'archived', 'dir/a': 'archived below' });
});
afterAll(cleanUp);

describe('a server of 0.3', () => {
  it.each([
    ['is plain', () => app, { inline: true, store: null }, 200, 'default'],
    ['is pinned', () => pinning, {}, 404, 'default'],
    ['has removeAfter', () => app, { removeAfter: true }, 404, 'default'],
    ['names a store', () => app, { store }, 404, 'archived'],
  ])('answers a file link that %s', async (_, maker, options, status, text) => {
    const link = await maker().downloads.createLink('a', options);
    expect(await request(older.origin + link)).toMatchObject({
      status,
      text: status === 200 ? text : 'This link is not valid, or has expired.',
    });
    expect(filesUnder(app.dir)).toContain('a');
    expect((await request(app.origin + link)).text).toBe(text);
  });

  it.each([
    [[{ key: 'a', store: null }], 200, { a: 'default' }],
    [[{ key: 'a', root: 'dir' }], 200, { a: 'below' }],
    [['dir', { key: 'a', store }], 404, { 'dir/a': 'below', a: 'archived' }],
    [[{ key: 'a', root: 'dir', store }], 404, { a: 'archived below' }],
  ])('answers a zip link to %j with %i', async (entries, status, texts) => {
    const link = (await askForZip(app.zipUrl, [JSON.stringify(entries)])).text;
    const reply = await request(link.replace(app.origin, older.origin));
    expect(reply.status).toBe(status);
    expect(zipTexts((status === 200 ? reply : await request(link)).bytes)).toEqual(texts);
  });
});

describe('what 0.3 made', () => {
  it.each([
    {},
    { root: 'dir', filename: 'b.txt', redirect: true },
    { removeAfter: true, root: 'dir' },
  ])('opens, if it is a file link with %j', async (options: any) => {
    const module = pathToFileURL(path.resolve(build, 'lib/download/file-link.js'));
    const { sealLink, nameOf } = await import(module.href);
    const link = { key: 'a', options, expiresAt: Date.now() + 60_000 };
    const url = `${pinning.origin}/dext/files/${sealLink(secret, link)}/${nameOf(link)}`;
    expect((await request(url)).text).toBe(options.root ? 'below' : 'default');
  });

  it('opens, if it is a zip link', async () => {
    const link = (await askForZip(`${older.origin}/dext/compress`, ['dir'])).text;
    const reply = await request(link.replace(older.origin, app.origin));
    expect(zipTexts(reply.bytes)).toEqual({ 'dir/a': 'below' });
  });
});
