import fs from 'node:fs';
import iconv from 'iconv-lite';
import { checkSignature } from '../../lib/index.js';
import { startApp } from '../support/app.js';
import { bytesOf, cleanUp, scratch, writeTree } from '../support/files.js';
import { SENDERS } from '../support/x5.js';

afterEach(cleanUp);

// Made by real programs: see scripts/make-fixtures.
const REAL = 'test/fixtures/real';
const real = (name) => fs.readFileSync(`${REAL}/${name}`);
const startingWith = (head) => Buffer.concat([Buffer.from(head, 'latin1'), bytesOf(200)]);

function check(name, bytes, options?) {
  const folder = scratch();
  writeTree(folder, { [name]: bytes });
  return checkSignature(`${folder}/${name}`, options);
}

it.each(fs.readdirSync(REAL))('finds %s the same', async (name) => {
  expect(await checkSignature(`${REAL}/${name}`)).toBe('same');
});

it('has password-protected fixtures that are compound files', () => {
  const heads = ['docx', 'xlsx', 'pptx'].map((type) =>
    real(`password.${type}`).toString('hex', 0, 4),
  );
  expect(heads).toEqual(Array(3).fill('d0cf11e0'));
});

it.each([
  ['image.jpg', 'jpeg jfif JPG'],
  ['image.tif', 'tiff'],
  ['video.mp4', 'm4a m4v mov heic'],
  ['video.mov', 'mp4'],
  ['image.heic', 'heif mp4'],
  ['archive.jar', 'zip apk'],
  ['archive.zip', 'jar apk docx xlsx pptx hwpx'],
  ['office.docx', 'zip doc'],
  ['office.rtf', 'doc'],
  ['office.pdf', 'ai'],
  // No program here writes these two, but they are compound files as a .doc is.
  ['office.doc', 'hwp msg'],
])('takes %s as %s', async (name, extensions) => {
  for (const extension of extensions.split(' ')) {
    expect([extension, await checkSignature(`${REAL}/${name}`, { extension })]).toEqual([
      extension,
      'same',
    ]);
  }
});

it.each([
  // Only the published first bytes, for the same reason.
  ['a.hwp', startingWith('HWP Document File V3.00 \x1A\x01\x02\x03\x04\x05')],
  ['a.hwp', '<?xml version="1.0"?>\n<HWPML Version="2.8">'],
  [
    'a.hwpx',
    startingWith(
      `PK\x03\x04\x14\0\0\0\0\0${'\0'.repeat(8)}\x13\0\0\0\x13\0\0\0\x08\0\0\0mimetypeapplication/hwp+zip`,
    ),
  ],
  ['a.alz', startingWith('ALZ\x01')],
  ['a.egg', startingWith('EGGA')],
  ['export.xls', '\r\n<html><table><tr><td>1'],
  ['export.xls', iconv.encode('<table><tr><td>1', 'utf16le', { addBOM: true })],
  ['export.xls', '<title>Sales</title>'],
  ['export.xls', 'name\tsum\r\nkim\t1\r\n'],
  ['cars.tar', `${'BMW/'.padEnd(257, '\0')}ustar  \0`],
  ['late-header.pdf', Buffer.concat([Buffer.from('\r\n\r\n'), real('office.pdf')])],
  [
    'cover-art.mp3',
    Buffer.concat([Buffer.from('ID3\x03\0\0\0\x01\0\0'), Buffer.alloc(16384), real('audio.mp3')]),
  ],
  ['directory-at-end.tif', Buffer.concat([Buffer.from('II*\0\0\x40\0\0'), Buffer.alloc(20_000)])],
])('finds an unusual but ordinary %s the same', async (name, bytes) => {
  expect(await check(name, bytes)).toBe('same');
});

it.each(['utf8', 'utf16le', 'utf16be', 'utf32le', 'cp949', 'shift_jis'])(
  'finds no signature for text in %s',
  async (charset) => {
    for (const [name, text] of [
      ['a.txt', 'MZ 글'],
      ['a.csv', 'BM,GIF'],
      ['a.xml', '<?xml version="1.0"?><a/>'],
    ]) {
      for (const addBOM of [true, false])
        expect(await check(name, iconv.encode(text, charset, { addBOM }))).toBe('absence');
    }
  },
);

it.each(['jpg', 'pdf', 'hwp', 'docx', 'xls', 'zip', 'mp3'])(
  'finds a program or a script named .%s different',
  async (extension) => {
    const script = 'echo "%PDF-1.4"';
    const disguised = [
      startingWith('MZ\x90\0%PDF-1.4'),
      startingWith('\x7FELF'),
      `#!/bin/sh\n${script}`,
      '<?php system($_GET[1]);',
      '<script>alert(1)</script>',
      'x',
      iconv.encode('del *', 'utf16le', { addBOM: true }),
    ];
    for (const bytes of disguised) expect(await check(`a.${extension}`, bytes)).toBe('different');
  },
);

it('tells real formats apart, and has no opinion on an empty file', async () => {
  expect(await check('a.jpg', real('image.png'))).toBe('different');
  expect(await check('a.docx', real('archive.jar'))).toBe('different');
  expect(await check('a.docx', '')).toBe('absence');
  expect(await check('a.constructor', 'x')).toBe('absence');
});

it('adds, replaces and removes formats', async () => {
  const signatures = {
    '.ABC': ['41 ?? 43', { offset: 5000, text: 'far' }],
    jpg: { hex: '00' },
    pdf: [],
  };
  const results = [
    ['a.abc', 'AxC'],
    ['a.abc', `${' '.repeat(5000)}far`],
    ['a.abc', 'Ax'],
    ['a.jpg', real('image.jpg')],
    ['a.pdf', 'x'],
  ];
  expect(
    await Promise.all(results.map(([name, bytes]) => check(name, bytes, { signatures }))),
  ).toEqual(['same', 'same', 'different', 'different', 'absence']);
});

it.each(['utf8', 'utf16le'])(
  'reads a JSON file of formats once, in %s with a byte-order mark',
  async (charset) => {
    const signatures = `${scratch()}/signatures.json`;
    fs.writeFileSync(
      signatures,
      iconv.encode('{ "abc": { "text": "ABC" } }', charset, { addBOM: true }),
    );
    const app = await startApp({ signatures, signature: 'absenceNotAllow' });
    fs.rmSync(signatures);
    expect((await SENDERS.form(app.url, 'a.abc', 'ABCD')).status).toBe(200);
    expect((await SENDERS.form(app.url, 'a.abc', 'DCBA')).status).toBe(415);
  },
);

it.each(Object.entries(SENDERS))('applies each signature rule under %s', async (_, send) => {
  const outcomes = {};
  for (const signature of ['noChecking', 'absenceOrSame', 'absenceNotAllow']) {
    const app = await startApp({ signature }, { handler: ([item]) => item.checkSignature() });
    const replies = [
      await send(app.url, 'a.jpg', real('image.jpg')),
      await send(app.url, 'a.txt', 'text'),
      await send(app.url, 'a.jpg', 'text'),
    ];
    outcomes[signature] = replies.map(({ status, text }) => (status === 200 ? text : status));
    expect(app.tempBytes()).toEqual([]);
  }
  expect(outcomes).toEqual({
    noChecking: ['same', 'absence', 'different'],
    absenceOrSame: ['same', 'absence', 415],
    absenceNotAllow: ['same', 415, 415],
  });
});
