import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import iconv from 'iconv-lite';
import { startApp } from '../support/app.js';
import { bytesOf, cleanUp, MiB, sha } from '../support/files.js';
import { BOUNDARY, field, file, form, FORM_TYPE, post, rawPart } from '../support/http.js';
import { AUTH_KEY, itemParts, orafForm, SENDERS } from '../support/x5.js';

afterEach(cleanUp);

describe('a plain form', () => {
  it('gives its files in order and its fields as the body', async () => {
    const app = await startApp();
    const large = bytesOf(5 * MiB);
    const reply = await post(
      app.url,
      form(
        field('title', '제목'),
        file('a', 'z.bin', large),
        field('tags', '1'),
        field('tags', '2'),
        file('b', 'a.TXT', 'hi', 'text/plain'),
        field('user[name]', 'kim'),
      ),
    );
    expect(reply).toMatchObject({
      status: 200,
      type: 'text/plain; charset=utf-8',
      text: 'z.bin\na.TXT',
    });
    expect(sha(app.read('z.bin'))).toBe(sha(large));
    expect(app.calls[0].body).toEqual({ title: '제목', tags: ['1', '2'], user: { name: 'kim' } });
    expect({ ...app.calls[0].files[1] }).toEqual({
      originalName: 'a.TXT',
      size: 2,
      mimetype: 'text/plain',
      fieldName: 'b',
      extension: 'txt',
      tmpPath: expect.stringContaining('.tmp'),
      isInMemory: false,
      controlId: '',
      uniqueId: '',
      folder: '',
      metadata: {},
      exif: {},
    });
    expect(app.leftovers()).toEqual([]);
  });

  it('takes a named empty file, and no untouched input', async () => {
    const app = await startApp();
    expect((await post(app.url, form(file('a', ''), file('b', 'empty.txt')))).text).toBe(
      'empty.txt',
    );
    expect(app.read('empty.txt')).toHaveLength(0);
  });

  it('keeps bytes that come without a name', async () => {
    const app = await startApp();
    await post(app.url, form(file('a', '', 'data')));
    expect(app.read('unnamed').toString()).toBe('data');
  });

  it('gives no files for a body that is not multipart', async () => {
    const app = await startApp();
    await post(app.url, '{"a":1}', { 'content-type': 'application/json' });
    expect(app.calls).toEqual([{ files: [], body: { a: 1 } }]);
  });

  it('reads padding after a boundary, and a part with no blank line', async () => {
    const app = await startApp();
    const body = `preamble\r\n--${BOUNDARY} \t\r\ncontent-disposition: FORM-DATA; name=a\r\n\r\n--${BOUNDARY}\r\nContent-Disposition: form-data;\r\n name="b";\r\n\r\n2\r\n--${BOUNDARY}--`;
    expect((await post(app.url, body)).status).toBe(200);
    expect(app.calls[0].body).toEqual({ a: '', b: '2' });
  });

  it('is read the same wherever the packets are cut', async () => {
    const app = await startApp(
      {},
      {
        handler: async ([item], body) =>
          `${body.a}|${item.originalName}|${sha(await item.buffer())}`,
      },
    );
    const content = Buffer.from(`\r\n--${BOUNDARY.slice(0, -1)}\r\r\n\r\n--\r`);
    const body = form(field('a', '값'), file('f', '한글.txt', content), field('b'));
    const cuts = fc.uniqueArray(fc.integer({ min: 1, max: body.length - 1 }), { maxLength: 12 });
    const property = fc.asyncProperty(cuts, async (positions) => {
      const socket = net.connect(Number(new URL(app.url).port), '127.0.0.1').setNoDelay();
      socket.write(
        `POST /upload HTTP/1.1\r\nHost: x\r\nConnection: close\r\nContent-Type: ${FORM_TYPE}\r\nContent-Length: ${body.length}\r\n\r\n`,
      );
      let start = 0;
      for (const end of [...positions.sort((a, b) => a - b), body.length]) {
        socket.write(body.subarray(start, (start = end)));
        await sleep(1);
      }
      expect(Buffer.concat(await socket.toArray()).toString()).toContain(
        `값|한글.txt|${sha(content)}`,
      );
    });
    const everyByte = Array.from({ length: body.length - 1 }, (_, index) => index + 1);
    await fc.assert(property, { seed: 1, numRuns: 40, examples: [[everyByte]] });
  });

  it.each([
    ['is cut off', form(file('a', 'a.txt', 'data')).subarray(0, -20), 'unexpected end'],
    ['is empty', ' ', 'unexpected end'],
    [
      'has a part with no disposition',
      form(file('a', 'a.txt'), rawPart('Content-Type: text/plain', 'x')),
      'disposition',
    ],
    [
      'has a part with no name',
      form(rawPart('Content-Disposition: form-data; filename="a"', 'x')),
      'field name',
    ],
    [
      'has an unclosed quote',
      form(rawPart('Content-Disposition: form-data; name="a', 'x')),
      'cannot be read',
    ],
    ['has endless headers', form(file('a', 'n'.repeat(20_000))), '16 KiB'],
    [
      'has its boundary in a file',
      form(file('a', 'a.txt', `1\r\n--${BOUNDARY}x2`), field('b')),
      'boundary',
    ],
    [
      'has the EXTS action after its file',
      form(file('a', 'a.txt', 'x'), field('DEXT_EXTENSION_ACTION')),
      'must come before',
    ],
  ])('gives 400 and keeps nothing if it %s', async (_, body, cause) => {
    const app = await startApp();
    expect(await post(app.url, body)).toMatchObject({
      status: 400,
      text: expect.stringContaining(cause),
    });
    expect([app.calls, app.saved(), app.leftovers()]).toEqual([[], [], []]);
  });

  it('gives 400 without a boundary', async () => {
    const app = await startApp();
    const reply = await post(app.url, 'x', { 'content-type': 'multipart/form-data' });
    expect(reply).toMatchObject({
      status: 400,
      text: expect.stringContaining('boundary not found'),
    });
  });
});

describe('ORAF', () => {
  it.each(['', '[]'])(
    'pairs each file with its fields, with names ending in "%s"',
    async (suffix) => {
      const app = await startApp();
      const items = [
        {
          name: 'a.txt',
          bytes: 'A',
          id: '1',
          folder: '사진/2024',
          metadata: 'k[SPLT]v[SPLT]empty[SPLT]',
          exif: 'Make[SPLT]X',
        },
        { name: '', id: '2', folder: 'empty folder', metadata: 'of[SPLT]folder' },
        { name: 'b.txt', bytes: 'B', id: '3', metadata: 'old[SPLT]style[SPLT]' },
      ];
      await post(app.url, orafForm(items.map((item) => ({ ...item, suffix }))));
      expect(app.calls[0].files).toMatchObject([
        {
          uniqueId: '1',
          controlId: 'dext5',
          folder: '사진/2024',
          exif: { Make: 'X' },
          fieldName: 'DEXTUploadX5_FileData',
        },
        { uniqueId: '3', folder: '' },
      ]);
      expect(app.calls[0].files.map((item) => item.metadata)).toEqual([
        { k: 'v', empty: '' },
        { old: 'style' },
      ]);
      expect(app.calls[0].body).toEqual({});
      expect(app.saved()).toEqual(['b.txt', '사진/2024/a.txt']);
    },
  );

  it('pairs them when an empty folder comes as a text part', async () => {
    const app = await startApp();
    const folder = itemParts({ name: '', metadata: 'of[SPLT]folder' }).with(
      4,
      field('DEXTUploadX5_FileData'),
    );
    await post(app.url, form(AUTH_KEY, itemParts({ name: 'a', metadata: 'of[SPLT]a' }), folder));
    expect(app.calls[0].files[0].metadata).toEqual({ of: 'a' });
  });

  it('splits metadata at the separator given, and keeps __proto__ as a key', async () => {
    const app = await startApp({ separator: '|' });
    await post(app.url, orafForm([{ name: 'a', metadata: '__proto__|x|b|[SPLT]' }]));
    expect(Object.entries(app.calls[0].files[0].metadata)).toEqual([
      ['__proto__', 'x'],
      ['b', '[SPLT]'],
    ]);
  });

  it('takes 10,000 files of one name within the default limits', async () => {
    const app = await startApp();
    const items = Array.from({ length: 10_000 }, (_, id) => ({
      name: 'a.txt',
      bytes: `${id}`,
      metadata: 'k[SPLT]v',
    }));
    const names = (await post(app.url, orafForm(items))).text.split('\n');
    expect(names.map((name) => app.read(name).toString())).toEqual(items.map(({ bytes }) => bytes));
    expect(app.saved()).toContain('a (9999).txt');
  }, 90_000);
});

describe.each(Object.entries(SENDERS))('a name sent by %s', (_, send) => {
  it('is made safe, and otherwise left as it is', async () => {
    const app = await startApp();
    const cases = {
      '50%off.pdf': '50%off.pdf',
      'a%20b%0a=c;d.txt': 'a%20b%0a=c;d.txt',
      'Ã©.txt': 'Ã©.txt',
      '😀 é.txt': '😀 é.txt',
      '.gitignore': '.gitignore',
      ['한글.hwp'.normalize('NFD')]: '한글.hwp',
      'C:\\Users\\kim\\보고서.txt': '보고서.txt',
      '../../up.txt': 'up.txt',
      '..': 'unnamed',
      'say %22hi%22%0D%0A.txt': 'say _hi___.txt',
      'bell\x07nul\x00.txt': 'bell_nul_.txt',
      'photo\u202Egpj.scr': 'photogpj.scr',
      'con.txt': '_con.txt',
      'a<b>:c|d?*.txt': 'a_b__c_d__.txt',
      'dots.txt. . ': 'dots.txt',
      [`${'가'.repeat(100)}.xlsx`]: `${'가'.repeat(82)}.xlsx`,
    };
    for (const [sent, saved] of Object.entries(cases)) {
      expect((await send(app.url, sent, sent)).text).toBe(saved);
      expect(app.read(saved).toString()).toBe(sent);
    }
  });
});

describe('charsets', () => {
  it.each([
    ['euc-kr', '똠방각하 치.hwp'],
    ['EUC-KR', '책.txt'],
    ['gbk', '報告乗.txt'],
    ['shift_jis', '予定表'],
  ])('reads names and fields in %s', async (charset, text) => {
    const app = await startApp({ charset });
    const bytes = iconv.encode(text, charset);
    expect((await post(app.url, form(field(bytes, bytes), file('f', bytes, 'x')))).text).toBe(text);
    expect(app.calls[0].body).toEqual({ [text]: text });
  });

  it('still reads X5 as UTF-8 on such a page', async () => {
    const app = await startApp({ charset: 'gbk' });
    expect((await SENDERS.ORAF(app.url, '报告.txt', 'x')).text).toBe('报告.txt');
    expect((await SENDERS.EXTS(app.url, '文件.txt', 'x')).text).toBe('文件.txt');
  });

  it('follows filename*, a charset on a part, and _charset_', async () => {
    const app = await startApp();
    const korean = iconv.encode('한글', 'cp949');
    const named = (parameters) =>
      rawPart(`Content-Disposition: form-data; name=f; ${parameters}`, 'x');
    const reply = await post(
      app.url,
      form(
        named(`filename="x"; filename*=UTF-8''%C3%83%C2%A9%2522.txt`),
        named(`filename*=EUC-KR'ko'%C7%D1.txt`),
        named('filename="quote \\"; here.txt"'),
        rawPart(
          'Content-Disposition: form-data; name=a\r\nContent-Type: text/plain; charset=EUC-KR',
          korean,
        ),
        field('_charset_', 'EUC-KR'),
        file('f', korean, 'x'),
      ),
    );
    expect(reply.text.split('\n')).toEqual(['Ã©%22.txt', '한.txt', 'quote _; here.txt', '한글']);
    expect(app.calls[0].body.a).toBe('한글');
  });

  it.each([
    [{ charset: 'euc-kr' }, ''],
    [{ charset: 'gbk' }, ''],
    [{}, '; charset=ISO-8859-1'],
  ])('knows UTF-8 from FormData under %j and the label "%s"', async (options, label) => {
    const app = await startApp(options);
    const reply = await post(app.url, form(file('f', '문서.hwp', 'x')), {
      'content-type': FORM_TYPE + label,
    });
    expect(reply.text).toBe('문서.hwp');
  });

  it('names the option rather than guess', async () => {
    const app = await startApp();
    const reply = await post(app.url, form(file('f', iconv.encode('한글.txt', 'cp949'), 'x')));
    expect(reply).toMatchObject({ status: 400, text: expect.stringContaining('charset option') });
  });
});
