import fc from 'fast-check';
import { startApp } from '../support/app.js';
import { cleanUp, writeTree } from '../support/files.js';
import { field, file, form, post, rawPart, request } from '../support/http.js';
import { nastyText } from '../support/nasty.js';
import { Exts, orafForm } from '../support/x5.js';

afterEach(cleanUp);

const escapeName = (name) => name.replace(/["\r\n]/g, encodeURIComponent);
const bytes = Buffer.from('data');
const valid = form(field('a[b]', '1'), file('f', 'a.txt', bytes), field('c'));

const REQUESTS = {
  'names, folders and metadata': (app, [name, folder, metadata]) =>
    post(app.url, orafForm([{ name: escapeName(name), bytes, folder, metadata, exif: metadata }])),
  'field names': (app, names) =>
    post(app.url, form(names.map((name) => field(escapeName(name), name)))),
  'part headers and encoded bytes': (app, [name, type, content], at) => {
    const fileName = [`="=?utf-8?Q?${name}?="`, `*0*=${name}`, `*=${name}`][at % 3];
    const headers = [
      `Content-Disposition: form-data; name=f${at % 5 ? `; filename${fileName}` : ''}`,
      `Content-Type: ${at % 2 ? 'multipart/mixed; boundary=' : ''}${type}`,
      `Content-Transfer-Encoding: ${['base64', 'quoted-printable', 'binary', type][at % 4]}`,
    ];
    return post(app.url, form(rawPart(headers.join('\r\n'), content)));
  },
  'action lines': (app, [key, name, size]) =>
    new Exts(app.url, escapeName(name), bytes, { key, size: size || 4 }).block(9),
  'damaged forms': (app, [junk], at) =>
    post(
      app.url,
      Buffer.concat([valid.subarray(0, at), Buffer.from(junk), valid.subarray(at + (at % 9))]),
    ),
  'download keys and names': (app, [key, filename], at) =>
    request(app.downloadUrl(at % 2 ? key : 'a', { filename })),
  ranges: (app, [range]) =>
    request(app.downloadUrl('a'), { headers: { range: `bytes=${range.replace(/[^ -~]/g, '')}` } }),
  vindexes: (app, [list]) =>
    post(app.zipUrl, `DEXTUploadX5_VIndexes=${list}`, {
      'content-type': 'application/x-www-form-urlencoded',
    }),
};

it.each(Object.entries(REQUESTS))(
  'answers any %s with a result or a 4xx that says why',
  async (_, send) => {
    const app = await startApp({ compress: { resolve: (keys) => keys } });
    writeTree(app.dir, { a: bytes });
    const property = fc.asyncProperty(
      fc.tuple(nastyText, nastyText, nastyText),
      fc.nat(valid.length),
      async (texts, at) => {
        const { status, text } = await send(app, texts, at);
        expect(status).toBeLessThan(500);
        if (status >= 400) expect(text).toMatch(/\w+ \w+/);
        expect(text).not.toContain(app.dir);
      },
    );
    await fc.assert(property, { seed: 11, numRuns: 300 });
    expect([app.errors, app.tempBytes()]).toEqual([[], []]);
  },
);
