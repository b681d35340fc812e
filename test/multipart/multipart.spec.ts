import { gzipSync } from 'node:zlib';
import axios from 'axios';
import iconv from 'iconv-lite';
import { startApp } from '../support/app.js';
import { bytesOf, cleanUp, KiB, MiB, sha } from '../support/files.js';
import { BOUNDARY, field, file, form, FORM_TYPE, post, rawPart } from '../support/http.js';
import { multipart, toBase64, toQuotedPrintable } from '../support/mime.js';
import { actionText, checksumOf, Exts } from '../support/x5.js';

afterAll(cleanUp);

const NAMED = 'Content-Disposition: form-data; name="f"';
const FILE = `${NAMED}; filename="a.bin"`;
const encoded = (headers, encoding, content) =>
  rawPart(`${headers}\r\nContent-Transfer-Encoding: ${encoding}`, content);
const nested = (boundary, parts) => [
  `Content-Type: multipart/mixed; boundary=${boundary}`,
  multipart(boundary, parts),
];

async function echo(files, body) {
  const describe = async (item) => [
    item.fieldName,
    item.originalName,
    (await item.buffer()).toString('latin1'),
  ];
  return { files: await Promise.all(files.map(describe)), body };
}

let app;
beforeAll(async () => (app = await startApp({}, { handler: echo })));

/** What the handler got, or the refusal. */
async function read(body, headers = {}, url = app.url) {
  const { status, text } = await post(url, body, headers);
  return status === 200 ? JSON.parse(text) : `${status} ${text}`;
}

describe('the Content-Type of a request', () => {
  it.each([
    ['multipart/form-data; boundary====1766===', '===1766==='],
    ['multipart/form-data;boundary=*****', '*****'],
    ['Multipart/Form-Data; BOUNDARY = Ab ; charset=UTF-8', 'Ab'],
    ['multipart/form-data; charset=utf-8;; boundary="a;b, \\"c\\"";', 'a;b, "c"'],
    ['multipart/form-data, boundary=AaB03x', 'AaB03x'],
    ['multipart/form-data boundary=a:b/c?(d) e,f', 'a:b/c?(d) e,f'],
    ['multipart/form-data; boundary=x,charset=utf-8', 'x'],
    ['multipart/form-data; boundary=x, application/json', 'x'],
    ['multipart/form-data, multipart/form-data; boundary=x', 'x'],
    ['multipart/form-data; note="; boundary=y"; boundary=x', 'x'],
    [`multipart/form-data; boundary=${'long'.repeat(50)}`, 'long'.repeat(50)],
    ['multipart/mixed; boundary=x', 'x'],
    ['multipart/related; type="text/xml"; boundary=x', 'x'],
    ['multipart; boundary=x', 'x'],
  ])('is read from %s', async (type, boundary) => {
    const body = multipart(boundary, [[FILE, 'data']]);
    expect((await read(body, { 'content-type': type })).files).toEqual([['f', 'a.bin', 'data']]);
  });

  it.each([
    ['multipart/form-data; boundary=', 'boundary not found'],
    ['multipart/form-data; boundary=""', 'boundary not found'],
    ['multipart/', 'boundary not found'],
    [`multipart/form-data; boundary=--${BOUNDARY}`, 'outside the boundary'],
  ])('is refused as %s', async (type, cause) => {
    const reply = await read(form(file('f', 'a', 'x')), { 'content-type': type });
    expect(reply).toMatch(new RegExp(`^400 .*${cause}`));
  });
});

it('refuses a compressed form, but not a plain one with a stray Content-Encoding', async () => {
  const body = form(file('f', 'a', 'x'));
  // At level 0 the boundaries are there to be found, between the compressor's own bytes.
  expect(await read(gzipSync(body, { level: 0 }), { 'content-encoding': 'gzip' })).toBe(
    '415 A form with Content-Encoding gzip cannot be read. Send it uncompressed.',
  );
  for (const label of ['identity', 'UTF-8', 'gzip']) {
    expect((await read(body, { 'content-encoding': label })).files).toEqual([['f', 'a', 'x']]);
  }
});

describe('an empty form', () => {
  it.each([
    ['no bytes', '', {}],
    ['no bytes in chunks', '', { 'transfer-encoding': 'chunked' }],
    ['no bytes and no boundary', '', { 'content-type': 'multipart/form-data' }],
    ['a closing boundary', form(), {}],
    ["one blank part, which is .NET's way", `--${BOUNDARY}\r\n\r\n--${BOUNDARY}--\r\n`, {}],
  ])('can be %s', async (_, body, headers) => {
    expect(await read(body, headers)).toEqual({ files: [], body: {} });
  });

  it('comes from axios, as a full one does', async () => {
    const send = async (data) => (await axios.postForm(app.url, data, { proxy: false })).data;
    expect(await send(new FormData())).toEqual({ files: [], body: {} });
    expect(await send({})).toEqual({ files: [], body: {} });
    const full = new FormData();
    full.append('title', '제목');
    full.append('f', new Blob(['x']), '사진.jpg');
    expect(await send(full)).toEqual({
      files: [['f', '사진.jpg', 'x']],
      body: { title: '제목' },
    });
  });
});

it.each([
  ['a part before its first boundary', ['\uFEFF', form(file('f', 'a'), field('b'))], 'outside'],
  ['a part after its closing boundary', [form(field('b')), form(file('f', 'a'))], 'goes on'],
  ['its closing boundary in a file', [form(file('f', 'a', `1\r\n--${BOUNDARY}--2`))], 'goes on'],
  ['a head that ends in bare line feeds', [form(rawPart(`${FILE}\n\ndata`, 'more'))], 'CR LF'],
])('refuses a form with %s, rather than lose bytes', async (_, pieces, cause) => {
  const body = Buffer.concat(pieces.map((piece) => Buffer.from(piece)));
  expect(await read(body)).toMatch(new RegExp(`^400 .*${cause}`));
});

describe('a transfer encoding', () => {
  it.each([
    ['base64', 'aGk/Pg==', 'hi?>'],
    ['BASE64 (a comment)', ' aG\r\nk/\nPg\r\n', 'hi?>'],
    ['base64', 'aGk_Pg', 'hi?>'],
    ['base64', 'aA==aQ==', 'hi'],
    ['base64', '', ''],
    ['quoted-printable', 'a=3Db=3d=\r\nc= \t\r\nd=\ne=', 'a=b=cde'],
    ['Quoted-Printable', 'a b \t\r\nc =20\r\nd =\r\n_ ', 'a b\r\nc  \r\nd _'],
    ...['7bit', '8BIT', '"binary"', 'UTF-8', ''].map((label) => [label, 'aA== =41', 'aA== =41']),
  ])('%s is undone in a file and in a field: %j', async (encoding, sent, meant) => {
    expect(await read(form(encoded(FILE, encoding, sent), encoded(NAMED, encoding, sent)))).toEqual(
      { files: [['f', 'a.bin', meant]], body: { f: meant } },
    );
  });

  it.each([
    ...['aGk*', 'aGk/P', 'a===', 'aG=k', 'data:;base64,aGk=', '\xFFaGk'].map((x) => ['base64', x]),
    ...['50=off', 'a=4', 'a= b', 'a=\rb'].map((text) => ['quoted-printable', text]),
  ])('%s is refused if it is broken: %j', async (encoding, sent) => {
    expect(await read(form(encoded(FILE, encoding, sent)))).toBe(
      `400 The form is malformed: "a.bin" is not valid ${encoding}.`,
    );
    expect(app.leftovers()).toEqual([]);
  });

  it('quoted-printable is refused with blanks that never end', async () => {
    const part = encoded(FILE, 'quoted-printable', ' '.repeat(5 * KiB));
    expect(await read(form(part))).toMatch(/^400 .*not valid quoted-printable/);
  });

  it('is refused if it is unknown', async () => {
    expect(await read(form(encoded(FILE, 'x-uuencode', 'begin')))).toMatch(
      /^415 "a.bin" has the unknown Content-Transfer-Encoding "x-uuencode"/,
    );
  });

  it('is undone before a field is read in its charset', async () => {
    const headers = `${NAMED}\r\nContent-Type: text/plain; charset=EUC-KR`;
    const part = encoded(headers, 'quoted-printable', '=C7=D1');
    expect((await read(form(part))).body).toEqual({ f: '한' });
  });

  it.each([
    ['base64', toBase64],
    ['quoted-printable', toQuotedPrintable],
  ])('%s does not count toward the size limits', async (encoding, encode) => {
    const size = 200 * KiB;
    const limited = await startApp({
      limits: { fileSize: size },
      multer: { limits: { fieldSize: 3 } },
    });
    const send = async (headers, bytes) =>
      (await post(limited.url, form(encoded(headers, encoding, encode(bytes))))).status;
    expect([await send(FILE, bytesOf(size)), await send(FILE, bytesOf(size + 1))]).toEqual([
      200, 413,
    ]);
    expect([await send(NAMED, '한'), await send(NAMED, '한a')]).toEqual([200, 413]);
    expect(sha(limited.read('a.bin'))).toBe(sha(bytesOf(size)));
  });

  it("is undone before a block's position and checksum are taken", async () => {
    const store = await startApp();
    const bytes = bytesOf(MiB);
    const upload = new Exts(store.url, 'a.bin', bytes);
    await upload.prepare();
    const headers =
      'Content-Disposition: form-data; name="DEXTUploadX5_FileData"; filename="a.bin"';
    const block = form(
      field('DEXT_EXTENSION_ACTION', actionText('attaching', upload.key, 'a.bin', MiB)),
      field('DEXT_CHECKSUM_HASH', checksumOf(bytes)),
      encoded(headers, 'base64', toBase64(bytes)),
      field('DEXTUploadX5_MetaData'),
    );
    expect((await post(store.url, block)).text).toBe('a.bin');
    expect(sha(store.read('a.bin'))).toBe(sha(bytes));
  });
});

describe('a part that holds parts', () => {
  const outer = ([headers, content]: any) => rawPart(`${NAMED}\r\n${headers}`, content);
  const attached = (name, content = name) => [
    `Content-Disposition: attachment; filename="${name}"`,
    content,
  ];

  it('gives its files to the outer field, in order', async () => {
    const inner = nested('in', [
      ['Content-Disposition: file; name="own"; filename="b"', 'b'],
      nested('deep', [attached('c')]),
      ['Content-Type: image/gif\r\nContent-Transfer-Encoding: base64', toBase64('GIF')],
      ['', 'note'],
    ]);
    expect(await read(form(file('x', 'a', 'a'), outer(inner), file('x', 'd', 'd')))).toEqual({
      files: [
        ['x', 'a', 'a'],
        ['f', 'b', 'b'],
        ['f', 'c', 'c'],
        ['f', 'unnamed', 'GIF'],
        ['x', 'd', 'd'],
      ],
      body: { f: 'note' },
    });
  });

  it('has each of them counted and judged', async () => {
    const strict = await startApp({ limits: { files: 2 }, deniedExtensions: ['exe'] });
    const send = (...names) =>
      read(
        form(
          outer(
            nested(
              'in',
              names.map((name) => attached(name)),
            ),
          ),
        ),
        {},
        strict.url,
      );
    expect(await send('a', 'b', 'c')).toMatch(/^413 "c"/);
    expect(await send('a', 'b.exe')).toMatch(/^415 "b.exe"/);
    expect([strict.calls, strict.leftovers()]).toEqual([[], []]);
  });

  it('is refused if it is not closed, or nested without end', async () => {
    const [headers, content]: any = nested('in', [attached('a')]);
    expect(await read(form(outer([headers, content.subarray(0, -8)])))).toMatch(
      /^400 .*unexpected end/,
    );
    const deep = [...'abcde'].reduce(
      (part: any, boundary) => nested(boundary, [part]),
      attached('a'),
    );
    expect(await read(form(outer(deep)))).toMatch(/^400 .*nested over 4 deep/);
  });

  it('stays one file if it has a file name', async () => {
    const page = multipart('in', [['', 'page']]).toString();
    const part = file('f', 'a.mht', page, 'multipart/related; boundary=in');
    expect((await read(form(part))).files).toEqual([['f', 'a.mht', page]]);
  });
});

describe('a part without a file name', () => {
  const typed = (type, content) => form(rawPart(`${NAMED}\r\nContent-Type: ${type}`, content));

  it.each([
    'image/png',
    'IMAGE/*',
    'video/mp4',
    'application/pdf;charset=UTF-8',
    'application/x-hwp',
    'application/vnd.openxmlformats-officedocument.wordprocessingml.document',
  ])('is a file as %s', async (type) => {
    const { files } = await read(typed(type, Buffer.of(0x89, 0xff)));
    expect(files).toEqual([['f', 'unnamed', '\x89\xFF']]);
  });

  it.each([
    'text/csv',
    'application/json',
    'application/vnd.api+json',
    'application/xml',
    'application/x-www-form-urlencoded',
    'plain/text',
    // Retrofit code often gives its strings the type of the form, or of its file.
    'multipart/form-data; charset=utf-8',
    'image/*; charset=utf-8',
  ])('is a field as %s', async (type) => {
    expect(await read(typed(type, '값'))).toEqual({ files: [], body: { f: '값' } });
  });

  it.each(['application/json', 'text/plain'])('is a file as %s with filename=""', async (type) => {
    expect((await read(form(file('f', '', '{}', type)))).files).toEqual([['f', 'unnamed', '{}']]);
  });
});

describe('an encoded name', () => {
  const nameOf = async (parameters, url?) =>
    (await read(form(rawPart(`${NAMED}; ${parameters}`, 'x')), {}, url)).files[0][1];

  it.each([
    ['filename="=?utf-8?B?7IKs7KeELmpwZw==?="', '사진.jpg'],
    ['filename==?UTF-8?b?7IKs7KeE?=.jpg', '사진.jpg'],
    ['filename="=?utf-8?B?7IKs7A==?=\r\n =?UTF-8?Q?=A7=84_1.jpg?="', '사진 1.jpg'],
    ['filename="=?ks_c_5601-1987?B?x9E=?= =?iso-8859-1*fr?q?=E9?= a.txt"', '한é a.txt'],
    ['filename="=?utf-8?Q?50%22?="', '50%22'],
    ['filename="=?utf-8?B?Li4vYS5leGU=?="', 'a.exe'],
    ['filename="=?none?B?/w==?=.txt"', 'w==_=.txt'],
    ['filename="=?utf-8?Q?=FF?=.txt"', '=_utf-8_Q_=FF_=.txt'],
    [`filename="=?utf-8?B?YQ==?="; filename*=utf-8''%ED%95%9C`, '한'],
    [`filename*1*=%9C; filename*0*=UTF-8'ko'%ED%95; filename*2=" 50%25.txt"`, '한 50%25.txt'],
    ['filename*0="a long "; filename*1="name.txt"', 'a long name.txt'],
    ['filename="%ED%95%9C.txt"', '%ED%95%9C.txt'],
  ])('is read from %j', async (parameters, name) => {
    expect(await nameOf(parameters)).toBe(name);
  });

  it("can be a field's", async () => {
    expect((await read(form(field('=?utf-8?B?7KCc66qp?=', 'x')))).body).toEqual({ 제목: 'x' });
  });

  it('is percent-decoded once under percentEncodedNames, if it can have been encoded', async () => {
    const { url } = await startApp({ percentEncodedNames: true }, { handler: echo });
    for (const name of ['사진 1+1.jpg', '50%off.pdf', 'a%20b.txt']) {
      expect(await nameOf(`filename="${encodeURIComponent(name)}"`, url)).toBe(name);
    }
    for (const name of ['50%off.pdf', '100%de.pdf', '50%off%20.pdf', '사진.jpg']) {
      expect(await nameOf(`filename="${name}"`, url)).toBe(name);
    }
    expect(await nameOf(`filename*=utf-8''a%2520b`, url)).toBe('a%20b');
    expect(await nameOf('filename="..%2F..%2Fa.txt"', url)).toBe('a.txt');
  });
});

it('names each charset that it tried once', async () => {
  const body = form(field('a', iconv.encode('한글', 'cp949')));
  expect(await read(body, { 'content-type': `${FORM_TYPE}; charset=UTF8` })).toMatch(
    /^400 The field "a" is not valid UTF-8\. /,
  );
});
