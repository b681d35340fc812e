import iconv from 'iconv-lite';
import { startApp } from '../support/app.js';
import { cleanUp } from '../support/files.js';
import { field, file, form, FORM_TYPE, post, rawPart } from '../support/http.js';
import { SENDERS } from '../support/x5.js';

afterEach(cleanUp);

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
