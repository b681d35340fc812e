import { buffer } from 'node:stream/consumers';
import { startApp } from '../support/app.js';
import { cleanUp, eventually, filesUnder, scratch, writeTree } from '../support/files.js';
import { askForZip, request } from '../support/http.js';
import { zipTexts } from '../support/zip.js';

afterEach(cleanUp);

const store = 'archive';
const MIXED = [
  { key: 'a', name: 'default', store: null },
  { key: 'a', name: 'archived', store },
  { key: 'b', root: 'dir', store },
  { key: 'dir', store },
];

async function start(options = {}) {
  const archive = scratch();
  writeTree(archive, { a: 'archived', 'dir/b': 'below' });
  const stores = { archive: { uploadDir: archive } };
  const app = await startApp({
    stores,
    links: true,
    compress: { resolve: () => MIXED },
    ...options,
  });
  writeTree(app.dir, { a: 'default', only: 'here' });
  const link = async (key, settings) =>
    app.origin + (await app.downloads.createLink(key, settings));
  return { ...app, archive, link };
}

it.each([
  ['send', 'downloadUrl', {}],
  ['a link', 'link', {}],
  ['a pinned link', 'link', { links: { pin: true } }],
])("serves a store's file by %s, with ranges, ETags and removeAfter", async (_, way, options) => {
  const app = await start(options);
  const get = async (key, settings, headers = {}) =>
    request(await app[way](key, settings), { headers });
  const whole = await get('a', { store });
  expect([
    whole,
    await get('a', { store }, { range: 'bytes=4-' }),
    await get('a', { store }, { 'if-none-match': whole.headers.etag }),
    await get('a', { store: null }, { 'if-none-match': whole.headers.etag }),
    await get('b', { store, root: 'dir' }),
    await get('only', { store }),
    await get('a', { store, removeAfter: true }),
  ]).toMatchObject([
    { text: 'archived' },
    { status: 206, text: 'ived' },
    { status: 304 },
    { text: 'default' },
    { text: 'below' },
    { status: 404 },
    { text: 'archived' },
  ]);
  await eventually(() => expect(filesUnder(app.archive)).toEqual(['dir/b']));
  expect(app.saved()).toEqual(['a', 'only']);
});

it('mixes stores in one zip, also by a link', async () => {
  const app = await start();
  const linked = await request((await askForZip(app.zipUrl, ['any'])).text);
  for (const zip of [await buffer(app.zips.zip(MIXED)), linked.bytes]) {
    expect(zipTexts(zip)).toEqual({
      default: 'default',
      archived: 'archived',
      b: 'below',
      'dir/b': 'below',
    });
  }
});

it("lists and removes a store's files", async () => {
  const { downloads, ...app } = await start();
  expect(await downloads.remove('a', { store })).toBe(true);
  const listed = [];
  for await (const file of downloads.list('', { store })) listed.push(file);
  expect([listed, app.saved()]).toEqual([[{ vindex: 'dir/b', name: 'b', size: 5 }], ['a', 'only']]);
});

it.each(['achive', ''])(
  'names the unknown store "%s", and never takes the default one',
  async (store) => {
    const { downloads, zips, ...app } = await start();
    const message = expect.stringContaining(`There is no store "${store}"`);
    for (const attempt of [
      () => downloads.createLink('a', { store }),
      () => downloads.list('', { store }).next(),
      () => downloads.remove('a', { store }),
      () => buffer(zips.zip([{ key: 'a', store }])),
    ])
      await expect(attempt()).rejects.toMatchObject({ code: 'MISCONFIGURED', message });
    expect(await request(app.downloadUrl('a', { store }))).toMatchObject({
      status: 500,
      text: message,
    });
  },
);

it("gives 404 for a link whose store the server no longer has, and logs the store's name", async () => {
  const app = await start();
  const links = [await app.link('a', { store }), (await askForZip(app.zipUrl, ['any'])).text];
  const other = await start({ uploadDir: app.dir, stores: undefined });
  for (const link of links) {
    const { status, text } = await request(link.replace(app.origin, other.origin));
    expect([status, text.includes(store)]).toEqual([404, false]);
    expect(String(other.errors.pop())).toContain('There is no store "archive"');
  }
});
