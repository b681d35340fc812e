import { roundSize } from '../../lib/common/sizes.js';
import { koreanTypeName } from '../../lib/rules/signatures/korean-types.js';
import { DextUploadException } from '../../lib/index.js';
import { startApp } from '../support/app.js';
import { AS_JSON, postJson, refusalOf, WIRES } from '../support/board.js';
import { bytesOf, cleanUp, GiB, KiB, MiB, writeTree } from '../support/files.js';
import { FRONTS } from '../support/fronts.js';
import { askForZip, field, file, form, post, request } from '../support/http.js';
import { SENDERS } from '../support/x5.js';

afterEach(cleanUp);

const language = 'ko';

describe.each(Object.entries(FRONTS))('in %s', (_, start) => {
  it.each(Object.entries(WIRES))('refuses in Korean by %s', async (_, send) => {
    const rules = {
      limits: { fileSize: KiB },
      allowedExtensions: ['png', 'JPG'],
      signature: 'absenceOrSame',
    };
    const app = await start({ language, tus: true, ...rules });
    const textOf = async (name, bytes) => (await send(app.url, name, bytes)).text;
    expect(await textOf('사진.png', bytesOf(2 * KiB))).toBe(
      '"사진.png" 파일의 용량이 너무 큽니다. (최대 1KB)',
    );
    expect(await textOf('a.exe', 'data')).toBe(
      '"a.exe" 파일은 허용되지 않는 확장자이므로 업로드할 수 없습니다. (허용 확장자: png, jpg)',
    );
    expect(await textOf('a.png', 'data')).toBe(
      '"a.png" 파일은 실제 형식이 확장자와 달라 업로드할 수 없습니다. (실제 형식: TXT)',
    );
  });

  it('words a flushed refusal, and the error of its save', async () => {
    const handler = async ([item]) => [
      item.rejection.message,
      await item.save().catch((error) => error.message),
    ];
    const rules = { filterAction: 'flushing', fileFields: { upload: { allowNoExtension: false } } };
    const app = await start({ language, ...rules }, { handler });
    expect(JSON.parse((await SENDERS.form(app.url, 'a', 'data')).text)).toEqual(
      Array(2).fill('"a" 파일은 확장자가 없어 업로드할 수 없습니다.'),
    );
  });

  it('names the field and the ticket', async () => {
    const app = await start({
      language,
      fileFields: { 첨부: { required: true, tickets: true, maxCount: 1 } },
    });
    expect((await postJson(app.url, {})).text).toBe('"첨부" 항목: 파일을 첨부해 주세요.');
    expect((await postJson(app.url, { 첨부: ['a', 'b'] })).text).toBe(
      '"첨부" 항목: 파일은 한 번에 최대 1개까지 업로드할 수 있습니다.',
    );
    expect((await postJson(app.url, { 첨부: 'a' })).text).toMatch(
      /^"첨부" 항목: 첫 번째 첨부 파일은 보관 기간이/,
    );
    expect((await post(app.url, 'no form')).text).toMatch(/^업로드 요청이 올바르지 않습니다/);
  });

  it('asks a function for each request, and keeps the code', async () => {
    const app = await start({
      language: (req) => req.headers['accept-language'].trim(),
      limits: { files: 0 },
    });
    const refuse = async (headers) =>
      refusalOf(await SENDERS.form(app.url, 'a', '', { ...AS_JSON, ...headers }));
    const english = {
      status: 413,
      statusCode: 413,
      code: 'TOO_MANY_FILES',
      message: expect.stringMatching(/^"a" is over/),
    };
    expect(await refuse({ 'accept-language': 'ko-KR,en;q=0.8' })).toEqual({
      ...english,
      message: '파일을 업로드할 수 없습니다.',
    });
    expect([await refuse({ 'accept-language': 'kok' }), await refuse({})]).toEqual([
      english,
      english,
    ]);
  });
});

it('shows a visitor no name of a field and no media type', async () => {
  const allowedTypes = ['image/*', 'application/pdf', 'application/x-pdf'];
  const app = await startApp({ language, fileFields: { DEXTUploadX5_FileData: { allowedTypes } } });
  const textOf = async (name, bytes) => (await SENDERS.ORAF(app.url, name, bytes)).text;
  expect(await textOf('logo.svg', '<svg/>')).toBe(
    '"logo.svg" 파일은 SVG 형식이므로 업로드할 수 없습니다. SVG 파일은 보안상 허용되지 않습니다. (허용 형식: 이미지, PDF)',
  );
  expect(await textOf('a.jpg', bytesOf(200))).toBe(
    '"a.jpg" 파일은 형식을 확인할 수 없어 업로드할 수 없습니다. (허용 형식: 이미지, PDF)',
  );
});

it.each([
  ['IMAGE/JPEG', 'JPG'],
  ['audio/mpeg', 'MP3'],
  ['video/mp4', 'MP4'],
  ['application/haansofthwp', 'HWP'],
  ['application/vnd.openxmlformats-officedocument.spreadsheetml.sheet', 'XLSX'],
  ['application/vnd.microsoft.portable-executable', 'EXE'],
  ['text/csv', 'CSV'],
  ['text/x-python', 'PY'],
  ['video/*', '동영상'],
  ['application/x-made-up', '기타'],
])('calls %s %s', (type, name) => expect(koreanTypeName(type)).toBe(name));

it('refuses downloads and zips in Korean', async () => {
  const app = await startApp({ language, compress: { resolve: (keys) => keys, maxEntries: 2 } });
  writeTree(app.dir, { 'a/1': '1', 'a/2': '2', 'a/3': '3' });
  const replies = await Promise.all([
    request(app.downloadUrl('없음.txt')),
    request(app.downloadUrl('a/1'), { headers: { range: 'bytes=5-' } }),
    askForZip(app.zipUrl, ['missing']),
    askForZip(app.zipUrl, ['a']),
    request(`${app.zipUrl}?compresskey=unknown`),
  ]);
  expect(replies.map(({ status, text }) => `${status} ${text}`)).toEqual([
    '404 "없음.txt" 파일을 찾을 수 없습니다.',
    '416 요청한 범위가 파일 크기를 벗어났습니다. 처음부터 다시 다운로드해 주세요.',
    '404 "missing" 파일을 찾을 수 없습니다.',
    '413 한 번에 압축할 수 있는 파일 수를 초과했습니다. (최대 2개)',
    '404 만료되었거나 유효하지 않은 링크입니다. 다운로드를 다시 요청해 주세요.',
  ]);
});

it("leaves the app's own exception as it is", async () => {
  const handler = () =>
    Promise.reject(new DextUploadException('FILE_TOO_LARGE', 'Over quota.', 413));
  const app = await startApp({ language }, { handler });
  expect((await SENDERS.form(app.url, 'a', 'data')).text).toBe('Over quota.');
});

it.each(['en', 'ko'])('gives a filter the details, in %s', async (language) => {
  const filter = {
    catch: (error, host) => host.switchToHttp().getResponse().status(400).send(error.details),
  };
  const fileFields = { a: { maxSize: 3, allowedExtensions: ['txt'], tickets: true } };
  const app = await startApp(
    { language, fileFields },
    { configure: (nest) => nest.useGlobalFilters(filter) },
  );
  const detailsOf = async (...parts) => JSON.parse((await post(app.url, form(...parts))).text);
  expect(await detailsOf(file('a', 'x.txt', 'data'))).toEqual({
    fileName: 'x.txt',
    field: 'a',
    limit: 3,
  });
  expect(await detailsOf(file('a', 'x.exe'))).toEqual({
    fileName: 'x.exe',
    field: 'a',
    allowed: ['txt'],
  });
  expect(await detailsOf(field('long', Buffer.alloc(MiB + 1, 'x')))).toEqual({
    field: 'long',
    limit: MiB,
  });
  expect(await detailsOf(field('a', 'bad'))).toEqual({ field: 'a', index: 0 });
});

it.each([
  [500, '500바이트'],
  [500 * KiB, '500KB'],
  [500_000, '500KB'],
  [1.5 * MiB, '1.5MB'],
  [10 * MiB - 1, '9.9MB'],
  [10_000_000, '10MB'],
  [1000 * MiB, '1000MB'],
  [10 * GiB, '10GB'],
  [10e9, '10GB'],
])('writes %i bytes as %s', (bytes, text) => expect(roundSize(bytes)).toBe(text));
