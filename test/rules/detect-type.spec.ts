import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { extensionOf } from '../../lib/common/file-names.js';
import { mergeRules } from '../../lib/rules/route-rules.js';
import { validateType } from '../../lib/rules/signatures/allowed-types.js';
import { validateSignature } from '../../lib/rules/signatures/check-signature.js';
import { loadSignatures } from '../../lib/rules/signatures/custom-signatures.js';
import { detectType, fixName } from '../../lib/rules/signatures/detect-type.js';
import { HEAD_BYTES, validateHead } from '../../lib/rules/signatures/validate-head.js';
import { compoundFileOf } from '../support/containers.js';
import { bytesOf, KiB } from '../support/files.js';
import { latin1, real, REAL_NAMES, sampleOf } from '../support/samples.js';

const PNG = real('image.png');
const PROGRAM = latin1('MZ\x90\0');
const named = (name, content) => sampleOf(extensionOf(name), content);
const fixed = async (name, content, custom = {}) =>
  (await fixName(name, named(name, content), loadSignatures(custom)))?.name;
const padded = (start, size, fill = 0) =>
  Buffer.concat([start, Buffer.alloc(Math.max(0, size - start.length), fill)]);

describe('detectType', () => {
  it.each([
    ['x.php', PNG, 'image/png', 'png'],
    ['x.jpeg', real('image.jpg'), 'image/jpeg', 'jpg'],
    ['x.nef', real('image.tif'), 'image/x-nikon-nef', 'nef'],
    ['x.zip', real('office.odt'), 'application/vnd.oasis.opendocument.text', 'odt'],
    ['blob', real('password.docx'), 'application/x-cfb', ''],
    ['x.html', 'a,b\n', 'text/plain', 'txt'],
    ['x.png', '<svg/>', 'image/svg+xml', 'svg'],
    ['x.php', '<?php echo 1;', 'application/x-script', ''],
    ['x.png', bytesOf(200), 'application/octet-stream', ''],
    ['x.txt', '', 'application/octet-stream', ''],
  ])('goes by the content of %s (%#)', async (name, content, mimetype, extension) => {
    expect(await detectType(named(name, content))).toEqual({ mimetype, extension });
  });
});

describe('fixName', () => {
  it.each([
    ['x.php', PNG, 'x.png'],
    ['x.PHTML', PNG, 'x.png'],
    ['x.png.jsp', PNG, 'x.png'],
    ['사진.JPG', PNG, '사진.png'],
    ['blob', PNG, 'blob.png'],
    ['blob', real('archive.zip'), 'blob.zip'],
    ['scan 2026.12.21', real('office.pdf'), 'scan 2026.12.21.pdf'],
    ['example.org', PNG, 'example.org.png'],
    ['a.jpg', PROGRAM, 'a.exe'],
    ['a.xlsx', real('office.pptx'), 'a.pptx'],
    ['가'.repeat(85), PNG, `${'가'.repeat(82)}.png`],
  ])('renames %s (%#)', async (name, content, result) => {
    expect(await fixed(name, content)).toBe(result);
  });

  it.each([
    ['a.jpeg', real('image.jpg')],
    ['a.mpga', real('audio.mp3')],
    ['a.png', ''],
    ['a.png', bytesOf(200)],
    ['README', 'Some text.'],
    ['a.xls', '<html><table>'],
    ['a.xml', '<svg/>'],
    ['a.gpx', '<?xml version="1.0"?><gpx/>'],
    ['a.nupkg', real('archive.zip')],
    ['a.ear', real('archive.jar')],
    ['a.7z.001', real('archive.7z')],
    ['Thumbs.db', compoundFileOf(['Catalog'])],
    ['a.rds', gzipSync('x')],
    ['a.db', 'SQLite format 3\0'],
    ['a.sys', PROGRAM],
    ['a.svs', real('image.tif')],
  ])('leaves %s (%#)', async (name, content) => expect(await fixed(name, content)).toBeUndefined());

  it('leaves the name of every real file', async () => {
    for (const name of REAL_NAMES) expect(await fixed(name, real(name))).toBeUndefined();
  });

  it("believes the app's own signatures", async () => {
    expect(await fixed('a.skin', PNG, { skin: '89 50' })).toBeUndefined();
    expect(await fixed('a.jpg', PNG, { jpg: [] })).toBeUndefined();
    expect(await fixed('a.skin', PNG, { skin: '00' })).toBe('a.png');
  });
});

describe('validateHead', () => {
  const early = (rules, name, content) =>
    validateHead(mergeRules([rules]), name, padded(content, HEAD_BYTES).subarray(0, HEAD_BYTES));

  async function late(given, sent, content) {
    const rules = mergeRules([given]);
    const name = (rules.fixExtension && (await fixed(sent, content, given.signatures))) || sent;
    const sample = named(name, content);
    return (
      (await validateSignature(rules, name, sample)) ??
      validateType(rules.allowedTypes, name, sample)
    );
  }

  it.each([
    [{ signature: 'absenceOrSame' }, 'a.jpg', PROGRAM],
    [{ signature: 'absenceOrSame' }, 'a.pdf', PNG],
    [{ signature: 'absenceNotAllow' }, 'a.txt', PNG],
    [{ signature: 'absenceOrSame', signatures: { abc: '41' } }, 'a.abc', PNG],
    [{ allowedTypes: ['image/*'], fixExtension: true }, 'a.jpg', PROGRAM],
    [{ allowedTypes: ['image/*'] }, 'a.mp4', real('video.mp4')],
    [{ allowedTypes: ['image/*'] }, 'a.zip', real('archive.zip')],
    [{ allowedTypes: ['video/*'] }, 'a.pdf', real('office.pdf')],
  ])('refuses as the whole is refused, under %j, %s', async (rules, name, content) => {
    const { code, details } = await late(rules, name, padded(content, 2 * HEAD_BYTES));
    // Only the whole file can be renamed, so the early refusal has the name as it was sent.
    expect(await early(rules, name, content)).toMatchObject({
      code,
      details: { ...details, fileName: name },
    });
  });

  it('waits until it can tell a document from a zip', async () => {
    expect(
      await early({ allowedTypes: ['image/*'] }, 'a.docx', real('office.docx')),
    ).toBeUndefined();
  });

  it('never refuses a file that the whole would pass', async () => {
    const starts = [
      ...REAL_NAMES.map(real),
      ...['MZ\x90\0', '', 'a,b\n', 'GIF89a', '<!--', 'ID3', '\x1A\x45\xDF\xA3'].map(latin1),
    ];
    // Each can change what a file is, from beyond its head.
    const lateMarks = [
      [32 * KiB, latin1('\x01CD001\x01')],
      ...['<?php ', '--><svg>', '\x86\x85V_VP9', '\x01', 'ID3\x03', 'far'].map((mark) => [
        5000,
        latin1(mark),
      ]),
      [5000, Buffer.concat(Array(3).fill(real('audio.mp3').subarray(100)))],
    ];
    const file = fc
      .tuple(
        fc.constantFrom(...starts),
        fc.constantFrom(0, 0x20),
        fc.option(fc.constantFrom<any>(...lateMarks), { freq: 2 }),
      )
      .map(([start, fill, mark]) =>
        mark
          ? Buffer.concat([padded(start, mark[0], fill).subarray(0, mark[0]), mark[1]])
          : padded(start, HEAD_BYTES + 1, fill),
      );
    const signatures = { abc: { offset: 5000, text: 'far' } };
    let refusals = 0;

    const property = fc.asyncProperty(
      file,
      fc.constantFrom(...REAL_NAMES),
      async (content, other) => {
        // The rules that the whole is likeliest to pass are the ones that can show a fault.
        const { mimetype, extension } = await detectType(named('', content));
        for (const name of [`a.${extension}`, other, 'a.svg', 'a.abc']) {
          for (const rules of [
            { signature: 'absenceNotAllow', signatures },
            { allowedTypes: [mimetype] },
            { allowedTypes: ['image/*'], signature: 'absenceOrSame', fixExtension: true },
          ]) {
            if (!(await early(rules, name, content))) continue;
            refusals++;
            expect([name, rules, await late(rules, name, content)]).toEqual([
              name,
              rules,
              expect.any(Error),
            ]);
          }
        }
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 400 });
    expect(refusals).toBeGreaterThan(1000);
  });
});
