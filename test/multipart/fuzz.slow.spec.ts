import http from 'node:http';
import fc from 'fast-check';
import { inParallel } from '../../lib/common/concurrency.js';
import { startApp } from '../support/app.js';
import { cleanUp, defer, eventually, writeTree } from '../support/files.js';
import { field, file, form, post, rawPart, request } from '../support/http.js';
import { nastyText } from '../support/nasty.js';
import { Exts, orafForm } from '../support/x5.js';

// A new connection for each of 2,400 requests would take most of the time.
const agent = new http.Agent({ keepAlive: true });
const send = (url, body, headers = {}) => post(url, body, headers, { agent });
const get = (url, headers = {}) => request(url, { headers, agent });

const escapeName = (name) => name.replace(/["\r\n]/g, encodeURIComponent);
const bytes = Buffer.from('data');
const valid = form(field('a[b]', '1'), file('f', 'a.txt', bytes), field('c'));

const REQUESTS = {
  'names, folders and metadata': (app, [name, folder, metadata]) =>
    send(app.url, orafForm([{ name: escapeName(name), bytes, folder, metadata, exif: metadata }])),
  'field names': (app, names) =>
    send(app.url, form(names.map((name) => field(escapeName(name), name)))),
  'part headers and encoded bytes': (app, [name, type, content], at) => {
    const fileName = [`="=?utf-8?Q?${name}?="`, `*0*=${name}`, `*=${name}`][at % 3];
    const headers = [
      `Content-Disposition: form-data; name=f${at % 5 ? `; filename${fileName}` : ''}`,
      `Content-Type: ${at % 2 ? 'multipart/mixed; boundary=' : ''}${type}`,
      `Content-Transfer-Encoding: ${['base64', 'quoted-printable', 'binary', type][at % 4]}`,
    ];
    return send(app.url, form(rawPart(headers.join('\r\n'), content)));
  },
  'action lines': (app, [key, name, size]) =>
    new Exts(app.url, escapeName(name), bytes, { key, size: size || 4, agent }).block(9),
  'damaged forms': (app, [junk], at) =>
    send(
      app.url,
      Buffer.concat([valid.subarray(0, at), Buffer.from(junk), valid.subarray(at + (at % 9))]),
    ),
  'download keys and names': (app, [key, filename], at) =>
    get(app.downloadUrl(at % 2 ? key : 'a', { filename })),
  ranges: (app, [range]) =>
    get(app.downloadUrl('a'), { range: `bytes=${range.replace(/[^ -~]/g, '')}` }),
  vindexes: (app, [list]) =>
    send(app.zipUrl, `DEXTUploadX5_VIndexes=${list}`, {
      'content-type': 'application/x-www-form-urlencoded',
    }),
};

const CASES = fc.sample(fc.tuple(fc.tuple(nastyText, nastyText, nastyText), fc.nat(valid.length)), {
  seed: 11,
  numRuns: 300,
});

let app;
beforeAll(async () => {
  app = await startApp({ compress: { resolve: (keys) => keys } });
  defer(() => agent.destroy());
  writeTree(app.dir, { a: bytes });
});
afterAll(cleanUp);

it.each(Object.entries(REQUESTS))(
  'answers any %s with a result or a 4xx that says why',
  async (_, ask) => {
    const wrong = [];
    await inParallel(CASES, async ([texts, at]) => {
      const { status, text } = await ask(app, texts, at);
      const isSound = status < 400 || (status < 500 && /\w+ \w+/.test(text));
      if (!isSound || text.includes(app.dir)) wrong.push({ texts, at, status, text });
    });
    expect([wrong, app.errors]).toEqual([[], []]);
    await eventually(() => expect(app.tempBytes()).toEqual([]));
  },
);
