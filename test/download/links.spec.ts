import fs from 'node:fs';
import { jest } from '@jest/globals';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { openLink, sealLink } from '../../lib/download/file-link.js';
import { DextUploadModule, DownloadService } from '../../lib/index.js';
import { MemoryState } from '../support/memory-state.js';
import { startWithLinks } from '../support/downloads.js';
import {
  cleanUp,
  defer,
  eventually,
  openFilesUnder,
  scratch,
  writeTree,
} from '../support/files.js';
import { request } from '../support/http.js';
import { SENDERS } from '../support/x5.js';

afterEach(async () => {
  jest.restoreAllMocks();
  await cleanUp();
});

const HOUR = 3_600_000;
const setClock = (time) => jest.spyOn(Date, 'now').mockReturnValue(time);
const tokenOf = (link) => link.split('/').at(-2);

describe('a link', () => {
  it('carries each option of a download', async () => {
    const root = scratch();
    writeTree(root, { a: 'outside' });
    const app = await startWithLinks({ a: 'inside' });
    const options = {
      root,
      filename: 'b.txt',
      contentType: 'text/csv',
      cache: false,
      ranges: false,
    };
    const [linked, sent] = [
      await app.follow(app.link('a', options)),
      await request(app.downloadUrl('a', options)),
    ];
    expect([linked.text, { ...linked.headers, date: '' }]).toEqual([
      'outside',
      { ...sent.headers, date: '', 'cross-origin-resource-policy': 'cross-origin' },
    ]);
  });

  it('shows neither key nor root, also when the file is missing', async () => {
    const app = await startWithLinks({});
    for (const root of ['private-root', '/private-root', 'private-root/../..']) {
      const link = await app.link('private-folder/private-key', { root, filename: 'a.txt' });
      const reply = await app.follow(link);
      expect([reply.status, reply.text]).toEqual([404, expect.stringContaining('a.txt')]);
      expect(link + Buffer.from(tokenOf(link), 'base64url') + reply.text).not.toContain('private');
    }
  });

  it('lasts its time and at most a quarter more, and is the same within that quarter', async () => {
    const app = await startWithLinks({ a: 'x' });
    for (const [linkTtlMs, lifetime] of [
      [undefined, HOUR],
      [60_000, 60_000],
    ]) {
      const start = Math.ceil(Date.now() / HOUR) * HOUR;
      const at = (time, work) => (setClock(start + time), work());
      const make = () => app.link('a', { linkTtlMs, inline: true, cache: true });
      const first = await at(1, make);
      const reordered = () => app.link('a', { cache: true, inline: true, linkTtlMs });
      expect(await at(lifetime / 4, reordered)).toBe(first);
      expect(await at(lifetime / 4 + 1, make)).not.toBe(first);
      expect((await at(lifetime * 1.25, () => app.follow(first))).status).toBe(200);
      expect((await at(lifetime * 1.25 + 1, () => app.follow(first))).status).toBe(404);
    }
  });

  it('removes the file after one whole download, with removeAfter', async () => {
    const app = await startWithLinks({ a: 'x' });
    const link = await app.link('a', { removeAfter: true });
    await app.follow(link, { method: 'HEAD' });
    expect((await app.follow(link)).text).toBe('x');
    await eventually(() => expect(app.saved()).toEqual([]));
    expect((await app.follow(link)).status).toBe(404);
  });

  it('is refused, with the cause, if it could not work', async () => {
    const app = await startWithLinks({});
    for (const [options, cause] of [
      [{ linkTtlMs: 0 }, 'linkTtlMs must'],
      [{ linkTtlMs: Infinity }, 'linkTtlMs must'],
      [{ ttl: 5 }, 'ttl is not an option'],
      [{ cacheControl: 'a\r\nb: c' }, "cacheControl must be a header's value"],
      [{ filename: 'x'.repeat(9000) }, 'proxies take only 8000'],
    ])
      await expect(app.link('a', options)).rejects.toThrow(cause);
    for (const key of [undefined, '', '../a', '/etc/hosts'])
      await expect(app.link(key)).rejects.toMatchObject({ status: 404 });
  });
});

describe('the token', () => {
  const link = { key: 'users/7/a.txt', options: { inline: true }, expiresAt: 1_800_000_000_000 };

  it('keeps its format', () => {
    const token =
      'JEgyz3wu79w0j5MdmsPegZfiBoxb9OWW6SFgbSFyEZawmDOS5uoTumjXryiM4TnlnYuXWF8N4jtgG8R_sQsV4WHI6A';
    expect([sealLink('secret', link), openLink('secret', token)]).toEqual([token, link]);
  });

  it('shares no key stream with a token that differs in one letter', () => {
    const [one, other] = [link, { ...link, key: 'users/8/a.txt' }].map((each) =>
      Buffer.from(sealLink('secret', each), 'base64url'),
    );
    expect(one.filter((byte, at) => byte === other[at]).length).toBeLessThan(4);
  });
});

describe('the secret', () => {
  it('lets every server that has it serve the link, and no other', async () => {
    const [maker, same, other] = await Promise.all(
      ['one', 'one', 'two'].map((secret) => startWithLinks({ a: 'x' }, { secret })),
    );
    const link = await maker.link('a');
    expect([await same.follow(link), await other.follow(link)]).toMatchObject([
      { text: 'x' },
      { status: 404 },
    ]);
  });

  it('is all that hundreds of links ask the stores for, and only once', async () => {
    const state = new MemoryState();
    const [first, second] = [
      await startWithLinks({ a: 'x' }, { state }),
      await startWithLinks({}, { state }),
    ];
    await first.link('a');
    const spies = [jest.spyOn(state, 'read'), jest.spyOn(state, 'swap')];
    fs.rmSync(second.dir, { recursive: true });
    const links = await Promise.all(Array.from({ length: 300 }, () => second.link('a')));
    await second.link('b');
    expect([spies.map((spy) => spy.mock.calls.length), fs.existsSync(second.dir)]).toEqual([
      [1, 0],
      false,
    ]);
    expect((await first.follow(links[0])).text).toBe('x');
  });

  it.each([
    ['', false],
    ['/api', true],
  ])('lets a worker without HTTP make links under "%s", with pin: %s', async (prefix, pin) => {
    const configure = (nest) => nest.setGlobalPrefix(prefix);
    const app = await startWithLinks({ a: 'x' }, { secret: 'one' }, { configure });
    const links = { publicUrl: app.origin + prefix, pin };
    const options = { secret: 'one', uploadDir: pin ? app.dir : scratch(), links };
    @Module({ imports: [DextUploadModule.forRoot(options)] })
    class Worker {}
    const worker = await NestFactory.createApplicationContext(Worker, { logger: false });
    defer(() => worker.close());
    expect((await request(await worker.get(DownloadService).createLink('a'))).text).toBe('x');
  });
});

it('sends cacheControl with a file and its 304, but never with an error', async () => {
  const app = await startWithLinks({ a: 'x' });
  const cacheControl = 'public, max-age=600';
  for (const urlOf of [app.link, app.downloadUrl]) {
    const ask = async (key, headers = {}) => {
      const reply = await app.follow(urlOf(key, { cacheControl }), { headers });
      return [reply.status, reply.headers['cache-control']];
    };
    expect([
      await ask('a'),
      await ask('a', { 'if-none-match': '*' }),
      await ask('a', { range: 'bytes=5-' }),
      await ask('missing'),
    ]).toEqual([
      [200, cacheControl],
      [304, cacheControl],
      [416, undefined],
      [404, undefined],
    ]);
  }
});

it('takes no notice of redirect on disk', async () => {
  const app = await startWithLinks({ a: 'x' });
  for (const urlOf of [app.link, app.downloadUrl])
    expect(await app.follow(urlOf('a', { redirect: true }))).toMatchObject({
      status: 200,
      text: 'x',
    });
});

it.each([
  ['yes', 'links must be an object'],
  [{ pin: 'yes' }, 'links.pin must be a boolean'],
  [{ path: '/' }, 'links.path must be a path'],
  [{ publicUrl: 'example.com' }, 'links.publicUrl must be an http(s) URL'],
  [{ decorators: { post: [] } }, 'links.decorators.post is not an option'],
])('refuses the option %j', (links: any, cause) => {
  expect(() => DextUploadModule.forRoot({ links })).toThrow(cause);
});

describe('a pinned link', () => {
  const links = { pin: true };
  const NOT_FOUND = { status: 404, text: 'File not found: scan.pdf' };

  it('serves its file, on any server, and not the one that gets the key later', async () => {
    const app = await startWithLinks({}, { links });
    await SENDERS.form(app.url, 'scan.pdf', 'of A');
    const link = await app.link('scan.pdf');
    const other = await startWithLinks({}, { uploadDir: app.dir });
    expect([await app.follow(link), await other.follow(link)]).toMatchObject([
      { text: 'of A' },
      { text: 'of A' },
    ]);
    await app.downloads.remove('scan.pdf');
    expect((await SENDERS.form(app.url, 'scan.pdf', 'of B')).text).toBe('scan.pdf');
    expect([
      await app.follow(link),
      await other.follow(link, { headers: { range: 'bytes=1-' } }),
      await app.follow(link, { method: 'HEAD' }),
      await app.follow(app.link('scan.pdf')),
    ]).toMatchObject([NOT_FOUND, NOT_FOUND, { status: 404 }, { text: 'of B' }]);
  });

  it.each([
    ['is written to', (dir) => fs.writeFileSync(`${dir}/scan.pdf`, 'new')],
    [
      'is replaced by one of its size and date',
      (dir) => fs.renameSync(`${dir}/b`, `${dir}/scan.pdf`),
    ],
  ])('ends when its file %s', async (_, change) => {
    const app = await startWithLinks({ 'scan.pdf': 'old', b: 'new' }, { links });
    for (const key of app.saved()) fs.utimesSync(`${app.dir}/${key}`, 1e9, 1e9);
    const link = await app.link('scan.pdf');
    change(app.dir);
    expect(await app.follow(link)).toMatchObject(NOT_FOUND);
  });

  it('never works if its file was missing, and an unpinned one does', async () => {
    for (const [options, reply] of [
      [{ links }, NOT_FOUND],
      [{}, { text: 'later' }],
    ]) {
      const app = await startWithLinks({}, options);
      const link = await app.link('scan.pdf');
      writeTree(app.dir, { 'scan.pdf': 'later' });
      expect(await app.follow(link)).toMatchObject(reply);
    }
  });

  it('stays the same while its file does, and holds no file open', async () => {
    const app = await startWithLinks({ a: 'x' }, { links });
    setClock(Date.now());
    expect(await app.link('a')).toBe(await app.link('a'));
    expect(openFilesUnder(app.dir)).toEqual([]);
  });

  it('is what removeAfter gives without the option, so a used link spares a later file', async () => {
    const app = await startWithLinks({ 'scan.pdf': 'of A' });
    const link = await app.link('scan.pdf', { removeAfter: true });
    expect((await app.follow(link)).text).toBe('of A');
    await eventually(() => expect(app.saved()).toEqual([]));
    await SENDERS.form(app.url, 'scan.pdf', 'of B');
    expect([await app.follow(link), app.saved()]).toMatchObject([NOT_FOUND, ['scan.pdf']]);
  });

  it('is not what removeAfter gives for a file that is yet to be written', async () => {
    const app = await startWithLinks({});
    const link = await app.link('export.csv', { removeAfter: true });
    writeTree(app.dir, { 'export.csv': 'later' });
    expect((await app.follow(link)).text).toBe('later');
  });
});
