import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import iconv from 'iconv-lite';
import { findAllowedType } from '../../lib/rules/signatures/allowed-types.js';
import { compareSignature } from '../../lib/rules/signatures/check-signature.js';
import { compoundFileOf, zipOf } from '../support/containers.js';
import { bytesOf, KiB, MiB } from '../support/files.js';
import { latin1, real, sampleOf } from '../support/samples.js';

const edited = (name, from, to) => latin1(real(name).toString('latin1').replace(from, to));
/** Only the published first bytes, where no program here writes the format. */
const startingWith = (head) => Buffer.concat([latin1(head), bytesOf(200)]);

const signature = (extension, content) => compareSignature(sampleOf(extension, content), new Map());
const typeOf = (extension, content, list = ['*/*']) =>
  findAllowedType(sampleOf(extension, content), list);

async function expectSignatures(extensions, content, result) {
  for (const extension of extensions.split(' ')) {
    expect([extension, await signature(extension, await content)]).toEqual([extension, result]);
  }
}

describe('the signature of an ordinary file', () => {
  it.each([
    '2024년 매출\r\n\r\n이름\t합계\r\n김\t1\r\n',
    'name;sum\n김;1,5\n',
    'sep=;\nname;sum',
    'name,sum',
    'name\n',
    'a stray zero,in a cell\nkim\0,1\n',
    '이름\r김\r이\r',
    'ID;PWXL;N;E\r\nC;Y1;X1;K1\r\n\x1A',
    'MZ세대,BMW,GIF8,share <% of all\n1,2,3,4\n\0\0\0\0',
    'Sales<br><table><tr><td>1',
    '<!-- saved from url=(0014)about:internet -->\r\n<!DOCTYPE html><html><script>x()</script><svg/>',
    '<script src="a.js"></script><table><tr><td>1',
    '<?xml version="1.0"?>\n<?mso-application progid="Excel.Sheet"?>\n<Workbook>',
    'From: <Saved by Blink>\r\nSubject: a\r\nMIME-Version: 1.0\r\n',
  ])('is the same for the export %j, in any encoding', async (text) => {
    for (const charset of ['utf8', 'cp949', 'utf16le', 'utf16be']) {
      for (const addBOM of [true, false]) {
        await expectSignatures('xls doc', iconv.encode(text, charset, { addBOM }), 'same');
      }
    }
    await expectSignatures('xls doc', iconv.encode(text, 'utf32le', { addBOM: true }), 'same');
  });

  it.each([
    ...['\0\x04', '\x02\x06', '\x04\x06', '\x08\x08'].map((record) => ['xls', `\x09${record}\0`]),
    ['doc', '\xDB\xA5\x2D\0'],
    ['doc wpd', '\xFFWPC\x10\0\0\0'],
    ['aac', 'ADIF'],
    ['dwg', 'AC2.10\0'],
    ['dwg dwt', 'AC1032\0'],
    ['dwf', '(DWF V06.00)'],
    ['dxf', 'AutoCAD Binary DXF\r\n\x1A\0'],
    ['one', '\xE4\x52\x5C\x7B\x8C\xD8\xA7\x4D'],
    ['accdb', '\0\x01\0\0Standard ACE DB'],
    ['wmf', '\xD7\xCD\xC6\x9A'],
    ['wmf', '\x01\0\x09\0\0\x03'],
    ['emf', `\x01${'\0'.repeat(39)} EMF`],
    ['cr2 nef pef srw', 'II*\0'],
    ['orf', 'IIRO\x08\0'],
    ['rw2', 'IIU\0'],
    ['raf', 'FUJIFILMCCD-RAW 0201'],
    ['zst', '\x28\xB5\x2F\xFD'],
    ['lzh', '\x20\x01-lh5-'],
    ['deb', '!<arch>\ndebian-binary'],
    ['iso', `${'\0'.repeat(32 * KiB)}\x01CD001\x01`],
    ['ttc', 'ttcf\0\x01'],
    ['eot', `${'\0'.repeat(8)}\x01\0\x02\0${'\0'.repeat(22)}LP`],
    ['mobi azw3', `${'Title'.padEnd(60, '\0')}BOOKMOBI`],
    ['djvu', 'AT&TFORM\0\0\0\0DJVM'],
    ['chm', 'ITSF\x03\0'],
    ['mov mp4', '\0\0\0\x08wide'],
  ])(
    'is the same for a .%s by its first bytes, and different for a program',
    async (names, head) => {
      await expectSignatures(names, startingWith(head), 'same');
      await expectSignatures(names, startingWith('MZ\x90\0'), 'different');
    },
  );

  const cut = (name) => Buffer.concat([real(name), real(name), real(name)]).subarray(300);
  it.each([
    ['doc rtf', Buffer.concat([latin1('\r\n'), real('office.rtf')])],
    ['doc rtf', edited('office.rtf', /\}\s*$/, '<?php echo 1; ?>}')],
    ['doc', 'A plain note.'],
    ['xls', '\x1B$B%3!<%I%>\x1B(B,1\n'],
    ['pdf', Buffer.concat([latin1('<b>Notice</b>: undefined index<br>\n'), real('office.pdf')])],
    ['pdf', '%PDF-1.4\n1 0 obj\nstream\nBT (<?php echo 1; ?>) Tj ET\nendstream'],
    ['mp3', cut('audio.mp3')],
    ['aac', cut('audio.aac')],
    ['dxf', '999\r\nby hand\r\n  0\r\nSECTION\r\n'],
    ['step stp', 'ISO-10303-21;\nHEADER;'],
    ['fb2', '<?xml version="1.0"?><FictionBook xmlns="x">'],
    ['pages numbers key', zipOf(['Index/Document.iwa'])],
    ['xps oxps', zipOf(['FixedDocumentSequence.fdseq'])],
    ['xlam xlsm', zipOf(['xl/workbook.xml', 'xl/vbaProject.bin'])],
    ['mpp pub msi', compoundFileOf(['Props'])],
    ['emz svgz', gzipSync('x')],
  ])('is the same for an unusual .%s (%#)', (names, content) =>
    expectSignatures(names, content, 'same'),
  );

  it('is absent where unrelated formats share an extension', async () => {
    await expectSignatures('key pub msg mdb', 'ssh-ed25519 AAAA', 'absence');
    await expectSignatures('ts dot pot', '#!/usr/bin/env node', 'absence');
  });
});

describe('the signature of a script', () => {
  const DOCUMENTS = 'doc xls rtf pdf hwp eps dxf key pub';

  it.each([
    ['gif', 'GIF_DIR=/tmp\nls $GIF_DIR\n'],
    ['gif', 'GIF89a=1\nls\n'],
    ['gif', startingWith('GIF89a\x01\0\x01\0<?php system($_GET[1]); ?>')],
    ['jpg', latin1('\xFF\xD8\xFF\xE0<?php system($_GET[1]); ?>')],
    ['mp4 mov', '### free to use\nls\n'],
    ['mp4 mov', '### free to use\nls\nexit\n\0\x01'],
    ['bmp', 'BM=1; ls -l /tmp /var\n'],
    ['exe', 'MZ=1\nls\n'],
    ['aac', 'ADIF=1\nls\n'],
    ['dwg', 'AC1032=1\nls\n'],
    ['flv', 'FLV=1\nls\n'],
    ['mp3', 'ID3=1\nls\n'],
    ['woff', 'wOFF=1\nls\n'],
    ['pdf', 'echo "%PDF-1.4"\n'],
    ['xls doc', '@echo off\r\ndel a,b\r\n'],
    ['xls doc', '# Cleans up.\nGIF_DIR=/tmp\nls\n'],
    ['xls doc', 'import os\nos.remove("a")\n'],
  ])('is different as .%s (%#)', (names, content) => expectSignatures(names, content, 'different'));

  describe.each([
    '<?php system($_GET[1]);',
    '<?PHP\nsystem($_GET[1]);',
    '<?= `ls` ?>',
    '<? system("ls") ?>',
    '<%@ page import="java.io.*" %>',
    '<%eval request("a")%>',
    '<script language="C#" runat="server">',
    '<jsp:scriptlet>run();</jsp:scriptlet>',
  ])('that holds %j', (code) => {
    it('is different as any document, whatever comes first', async () => {
      const starts = ['', '\uFEFF\n', '<html><table>', 'a,b\n1,2\n', '%PDF-1.4\n', '{\\rtf1 '];
      for (const start of starts) {
        await expectSignatures(DOCUMENTS, `${start}${code}\n// %PDF-1.4\n1 0 obj`, 'different');
      }
    });

    it('is different however far into a page it stands', async () => {
      const page = `${'<table>'.padEnd(MiB - 3, '<tr>')}${code}`;
      await expectSignatures('xls', page, 'different');
    });
  });
});

describe('the type of a file', () => {
  const OFFICE = 'application/vnd.openxmlformats-officedocument';
  const DOCX = `${OFFICE}.wordprocessingml.document`;

  it.each(
    Object.entries({
      'archive.7z': 'application/x-7z-compressed',
      'archive.jar': 'application/java-archive',
      'archive.tgz': 'application/gzip',
      'archive.zip': 'application/zip',
      'audio.aac': 'audio/aac',
      'audio.flac': 'audio/flac',
      'audio.m4a': 'audio/mp4',
      'audio.mp3': 'audio/mpeg',
      'audio.opus': 'audio/ogg',
      'audio.wav': 'audio/wav',
      'image.avif': 'image/avif',
      'image.gif': 'image/gif',
      'image.heic': 'image/heic',
      'image.jpg': 'image/jpeg',
      'image.png': 'image/png',
      'image.tif': 'image/tiff',
      'image.webp': 'image/webp',
      'office.doc': 'application/msword',
      'office.docx': DOCX,
      'office.ods': 'application/vnd.oasis.opendocument.spreadsheet',
      'office.pdf': 'application/pdf',
      'office.ppt': 'application/vnd.ms-powerpoint',
      'office.pptx': `${OFFICE}.presentationml.presentation`,
      'office.rtf': 'application/rtf',
      'office.xls': 'application/vnd.ms-excel',
      'office.xlsx': `${OFFICE}.spreadsheetml.sheet`,
      'video.avi': 'video/x-msvideo',
      'video.mkv': 'video/x-matroska',
      'video.mov': 'video/quicktime',
      'video.mp4': 'video/mp4',
      'video.webm': 'video/webm',
      'video.wmv': 'video/x-ms-wmv',
    }),
  )('%s is %s, under its name, a false one or none', async (name, type) => {
    for (const extension of [name.split('.')[1], 'csv', 'bmp', '']) {
      expect(await typeOf(extension, real(name), [type])).toBe(type);
      expect(await typeOf(extension, real(name), ['text/*', 'image/bmp'])).toBeUndefined();
    }
  });

  it.each([
    ['docx', 'EncryptedPackage', DOCX],
    ['', 'WordDocument', 'application/msword'],
    ['', 'Workbook', 'application/vnd.ms-excel'],
    ['', 'PowerPoint Document', 'application/vnd.ms-powerpoint'],
    ['', '\x05HwpSummaryInformation', 'application/x-hwp'],
    ['', 'DocInfo', 'application/x-hwp'],
    ['', '__substg1.0_0037001F', 'application/vnd.ms-outlook'],
    ['', '__properties_version1.0', 'application/vnd.ms-outlook'],
    ['', 'VisioDocument', 'application/vnd.visio'],
    ['', 'Quill', 'application/x-mspublisher'],
  ])(
    'knows a compound file "%s" by the stream %j in any letter case',
    async (extension, stream, type) => {
      for (const name of [stream, stream.toUpperCase(), stream.toLowerCase()])
        expect(await typeOf(extension, compoundFileOf([name]), [type])).toBe(type);
    },
  );

  const filler = Array.from({ length: 9 }, (_, id) => `Stream${id}`);
  it.each([
    ['', compoundFileOf(['FileHeader', 'DocInfo']), 'application/x-hwp'],
    [
      'xls',
      compoundFileOf(['ObjectPool', 'WordDocument'], { embedded: ['Workbook'] }),
      'application/msword',
    ],
    [
      'doc',
      compoundFileOf(['Pool', 'Book'], { embedded: ['WordDocument'] }),
      'application/vnd.ms-excel',
    ],
    ['', compoundFileOf([...filler, 'WordDocument'], { start: 110 * 128 }), 'application/msword'],
    ['doc', compoundFileOf(['Installer']), 'application/x-cfb'],
    ['docx', real('password.docx'), DOCX],
    ['docx', real('archive.zip'), 'application/zip'],
    ['zip', real('archive.jar'), 'application/zip'],
    ['', zipOf(['word/document.xml'], { forceZip64: true, comment: 'A comment.' }), DOCX],
    [
      'docx',
      zipOf(['word/document.xml', 'word/vbaProject.bin']),
      'application/vnd.ms-word.document.macroenabled.12',
    ],
    ['', zipOf(['Contents/content.hpf', 'META-INF/container.xml']), 'application/hwp+zip'],
    ['', zipOf(['mimetype', 'META-INF/container.xml']), 'application/epub+zip'],
    ['', edited('audio.m4a', 'ftypM4A ', 'ftypisom'), 'audio/mp4'],
    ['m4a', real('video.mp4'), 'video/mp4'],
    ['', edited('video.webm', 'V_VP', 'A_OP'), 'audio/webm'],
    ['nef', real('image.tif'), 'image/x-nikon-nef'],
    ['dwg', startingWith('AC1032\0'), 'application/acad'],
    ['csv', bytesOf(200), 'application/octet-stream'],
  ])('named .%s goes by what it holds (%#)', async (extension, content, type) => {
    expect(await typeOf(extension, await content)).toBe(type);
  });

  it.each([
    ['csv', 'a,b\n', 'text/csv'],
    ['csv', iconv.encode('이름,합계\n', 'cp949'), 'text/csv'],
    ['csv', iconv.encode('이름,합계\n', 'utf16'), 'text/csv'],
    ['csv', '', 'text/csv'],
    ['json', '{}', 'application/json'],
    ['md', '<p><svg/></p> <?php echo 1;', 'text/markdown'],
    ['tex', '%!TEX root = a.tex', 'application/x-tex'],
    ['php', '<?php echo 1;', 'application/x-httpd-php'],
    ['jsp', '<% run(); %>', 'application/x-script'],
    ['png', '<html></html>', 'text/html'],
    ...['png', 'pdf', 'xls', 'constructor', ''].map((name) => [name, 'a,b\n', 'text/plain']),
    ['png', '', 'text/plain'],
  ])('of text named .%s (%j) is %s', async (extension, content, type) => {
    expect(await typeOf(extension, content)).toBe(type);
  });

  it.each(
    [
      '<svg xmlns="http://www.w3.org/2000/svg"/>',
      '\uFEFF<?xml version="1.0"?>\n<!-- a -->\n<!DOCTYPE svg [<!ENTITY a "b">]>\n<svg>',
      '<s:svg xmlns:s="http://www.w3.org/2000/svg">',
      '<!DOCTYPE svg [<!ENTITY a "]><x>">]><svg>',
      `<!--${' '.repeat(100 * KiB)}--><svg>`,
      iconv.encode('<svg>', 'utf16'),
    ].map((content) => [content]),
  )('is SVG only where that is listed by name (%#)', async (content) => {
    for (const extension of ['svg', 'png', 'xml', 'txt', '']) {
      expect(await typeOf(extension, content, ['*/*', 'image/*', 'text/xml'])).toBeUndefined();
      expect(await typeOf(extension, content, ['image/svg+xml'])).toBe('image/svg+xml');
    }
  });

  it('is not SVG by its name, which no pattern covers either', async () => {
    expect(await typeOf('svg', '<html>', ['image/svg+xml'])).toBeUndefined();
    expect(await typeOf('svg', '<html>')).toBeUndefined();
    expect(await typeOf('svgz', gzipSync('<svg/>'))).toBeUndefined();
  });

  it.each([
    ['image.jpg', 'image/* IMAGE/JPEG image/jpg image/pjpeg'],
    ['image.ico', 'image/x-icon image/vnd.microsoft.icon'],
    ['audio.mp3', 'audio/* audio/mp3'],
    ['audio.wav', 'audio/x-wav audio/wave'],
    ['audio.m4a', 'audio/x-m4a audio/m4a'],
    ['audio.flac', 'audio/x-flac'],
    ['archive.zip', 'application/x-zip-compressed'],
    ['archive.tgz', 'application/x-gzip'],
    ['office.rtf', 'text/rtf'],
  ])('%s may be listed as %s', async (name, spellings) => {
    for (const spelling of spellings.split(' ')) {
      expect([spelling, await typeOf('', real(name), [spelling])]).toEqual([
        spelling,
        await typeOf('', real(name)),
      ]);
    }
  });

  it('is not a zip just because it is packed in one', async () => {
    expect(await typeOf('docx', real('office.docx'), ['application/zip'])).toBeUndefined();
  });
});

describe('a kind that is easily mistaken', () => {
  const OFFICE = 'application/vnd.openxmlformats-officedocument';
  const officeZip = (part, type, options?) =>
    zipOf(
      [
        [
          '[Content_Types].xml',
          `<Types><Override PartName="/${part}" ContentType="${type}.main+xml"/></Types>`,
        ],
        part,
      ],
      options,
    );
  const branded = (brands) => startingWith(`\0\0\0\x18ftyp${brands}`);
  // "엑셀시트,한글" as iconv writes it, which has `<?=` among its bytes.
  const ISO_2022_KR = `\x1B$)C${'\x0E?"<?=CF.\x0F,\x0EGQ1[\x0F\n'.repeat(9)}`;
  const SVG = '<svg xmlns="http://www.w3.org/2000/svg"/>';

  it.each([
    [
      'docx',
      compoundFileOf(['WordDocument', 'EncryptedPackage']),
      `${OFFICE}.wordprocessingml.document`,
    ],
    ['xlsx', compoundFileOf(['Workbook', 'EncryptedPackage']), `${OFFICE}.spreadsheetml.sheet`],
    ['avif', branded('mif3avif'), 'image/avif'],
    ['avif', branded('miaf\0\0\0\0mif1avif'), 'image/avif'],
    ['heic', branded('mif3heic'), 'image/heic'],
    ['heif', branded('mif3\0\0\0\0'), 'image/heif'],
    ['mp2', startingWith('ID3\x03\0\0\0\0\0\0\xFF\xFD\x90\0'), 'audio/mpeg'],
    [
      'xlsx',
      officeZip('book.xml', `${OFFICE}.spreadsheetml.sheet`),
      `${OFFICE}.spreadsheetml.sheet`,
    ],
    [
      'docx',
      officeZip('a/b.xml', `${OFFICE}.wordprocessingml.document`, { store: true }),
      `${OFFICE}.wordprocessingml.document`,
    ],
    [
      'pptx',
      officeZip('a.xml', `${OFFICE}.presentationml.presentation`),
      `${OFFICE}.presentationml.presentation`,
    ],
    ['csv', ISO_2022_KR, 'text/csv'],
    ['txt', ISO_2022_KR, 'text/plain'],
    ['xml', `<?xml version="1.0"?><rss><item><![CDATA[${SVG}]]></item></rss>`, 'application/xml'],
    ['rss', `<?xml version="1.0"?><!DOCTYPE rss SYSTEM "a>b"><rss>${SVG}`, 'application/rss+xml'],
    ['webm', real('recording.webm'), 'video/webm'],
    ['weba', edited('recording.webm', 'V_MP', 'A_PC'), 'audio/webm'],
    ['m3u', '#EXTM3U\n#EXTINF:1,Song <live>\na.mp3\n', 'audio/x-mpegurl'],
    ['m3u', 'a.mp3\nb.mp3\n', 'audio/x-mpegurl'],
    ['dae', '<COLLADA>', 'model/vnd.collada+xml'],
    ['msi', compoundFileOf(['\u4840\u3F7F\u4164\u422F\u4836']), 'application/x-msi'],
  ])('passes as .%s (%#)', async (extension, content, type) => {
    expect(await typeOf(extension, await content, [type])).toBe(type);
    expect(await signature(extension, await content)).not.toBe('different');
  });

  it('takes an export in ISO-2022-KR', () => expectSignatures('xls', ISO_2022_KR, 'same'));

  it('does not take an installer for a document', () =>
    expectSignatures(
      'doc xls hwp docx msg pub',
      compoundFileOf(['\u4840\u3F7F\u4164\u422F\u4836', 'WordDocument']),
      'different',
    ));

  it.each(['<html><script>x()</script>', '\n<img src=x onerror=x()>', '<?php echo 1;'])(
    'does not take %j for a playlist or a model',
    async (content) => {
      for (const extension of ['m3u', 'obj', 'stl']) {
        expect(await typeOf(extension, content, ['audio/*', 'model/*'])).toBeUndefined();
      }
    },
  );

  it('finds SVG behind a quoted ">"', async () => {
    expect(await typeOf('xml', `<!DOCTYPE a SYSTEM "><x>">${SVG}`)).toBeUndefined();
  });
});

it('judges any damaged container without an error', async () => {
  const files = fc
    .constantFrom('archive.jar', 'office.xlsx', 'office.doc', 'password.docx', 'video.mp4')
    .map(real);
  const damage = fc.array(fc.tuple(fc.nat(), fc.constantFrom(0, 1, 2, 0x7f, 0xff)), {
    maxLength: 200,
    size: 'max',
  });
  const property = fc.asyncProperty(
    files,
    damage,
    fc.option(fc.nat(2000)),
    async (bytes, changes, length) => {
      for (const [place, byte] of changes) bytes[8 + (place % (bytes.length - 8))] = byte;
      expect(await typeOf('', bytes.subarray(0, length ?? undefined))).toMatch(/^\w+\/\w/);
    },
  );
  await fc.assert(property, { seed: 2, numRuns: 300 });
});
