import fc from 'fast-check';
import { cleanFileName, cleanPath, numberedName } from '../../lib/common/file-names.js';
import { parseRange } from '../../lib/download/range.js';
import { parseVindexes } from '../../lib/download/zip/vindexes.js';
import { ZipNames } from '../../lib/download/zip/zip-names.js';
import { parseAction } from '../../lib/exts/action.js';
import { BlockChecksum } from '../../lib/exts/checksum.js';
import { decide } from '../../lib/exts/decide.js';
import { deriveCipherKey, openKey, sealKey } from '../../lib/resumable/upload-key.js';
import { parsePartHead } from '../../lib/multipart/part-head.js';
import { parsePairs } from '../../lib/common/x5-fields.js';
import { bytesOf } from '../support/files.js';
import { nastyText } from '../support/nasty.js';
import { actionText, checksumOf } from '../support/x5.js';

fc.configureGlobal({ seed: 7, numRuns: 2000 });
const holds = (...args) => fc.assert((fc.property as any)(...args));

/** The result, or the status of a refusal. Any other error fails the test. */
function resultOr4xx(parse) {
  try {
    return parse();
  } catch (error) {
    if (!(error.status >= 400 && error.status < 500)) throw error;
    return error.status;
  }
}

it('cleans any name to one that is safe everywhere, and that cleaning leaves alone', () => {
  holds(nastyText, fc.nat(400), nastyText, fc.nat(99_999), (start, repeats, end, number) => {
    const name = cleanFileName(start + (start.at(-1) ?? '가').repeat(repeats) + end);
    for (const each of [name, numberedName(name, number)]) {
      expect(each).not.toMatch(
        /^$|[\p{Cc}\p{Bidi_Control}\p{Cs}<>:"/\\|?*]|[. ]$|^(con|nul|com1) *(\.|$)/iu,
      );
      expect(Buffer.byteLength(each)).toBeLessThanOrEqual(255);
    }
    expect([cleanFileName(name), name.normalize('NFC')]).toEqual([name, name]);
  });
});

it('cleans any path to segments that cannot climb', () => {
  holds(nastyText, (path) =>
    cleanPath(path).every((segment) => segment === cleanFileName(segment) && segment !== '..'),
  );
});

it('reads the sound lines of an action whatever the name, and refuses junk with a 400', () => {
  holds(nastyText, fc.maxSafeNat(), (name, size) => {
    const action = parseAction(actionText('attaching', 'K', name.replace(/[\r\n]/g, ''), size));
    expect(action).toMatchObject({ type: 'attaching', key: 'K', size, modified: 1766188800000 });
  });
  holds(nastyText, nastyText, (size, rest) => {
    const result = resultOr4xx(() => parseAction(`${rest}\r\ntype=preparing\r\nsize=${size}`));
    return result === 400 || (Number.isSafeInteger(result.size) && result.size >= 0);
  });
});

it('opens a key only as it was sealed, for its owner', () => {
  const cipherKey = deriveCipherKey('secret', 'exts');
  const key = fc.record({
    id: fc.stringMatching(/^[0-9a-f]{32}$/),
    size: fc.maxSafeNat(),
    offset: fc.maxSafeNat(),
    issuedAt: fc.maxSafeNat(),
  });
  holds(key, fc.string(), fc.nat(91), nastyText, (content, owner, at, junk) => {
    const text = sealKey(cipherKey, owner, content);
    expect(text).toMatch(/^[\w-]{92}$/);
    expect(openKey(cipherKey, owner, text)).toEqual(content);
    const altered = text.slice(0, at) + junk + text.slice(at + 1);
    if (altered !== text) expect(openKey(cipherKey, owner, altered)).toBeUndefined();
    expect(openKey(cipherKey, `${owner}x`, text)).toBeUndefined();
    expect(openKey(deriveCipherKey('other', 'exts'), owner, text)).toBeUndefined();
  });
});

it('reads metadata back as it was joined', () => {
  const text = nastyText.filter((piece) => !piece.includes('[SPLT]'));
  holds(
    fc.uniqueArray(fc.tuple(text, text), { minLength: 1, selector: ([name]) => name }),
    fc.boolean(),
    (pairs, isOld) => {
      const parsed = parsePairs(pairs.flat().join('[SPLT]') + (isOld ? '[SPLT]' : ''), '[SPLT]');
      expect(new Map(Object.entries(parsed))).toEqual(new Map(pairs));
    },
  );
});

it('reads vindexes back as they were joined, and refuses junk with a 4xx', () => {
  const parse = (list) => resultOr4xx(() => parseVindexes({ DEXTUploadX5_VIndexes: list }, 100));
  const vindex = nastyText.filter((text) => text !== '' && text.isWellFormed());
  holds(
    fc.array(vindex, { minLength: 1 }),
    (list) => void expect(parse(list.map(encodeURIComponent).join(','))).toEqual(list),
  );
  holds(
    fc.oneof(nastyText, fc.anything()),
    (junk) => parse(junk) === 400 || parse(junk).length > 0,
  );
});

it('gives a range only inside the file', () => {
  const number = fc.oneof(fc.nat(30), fc.constantFrom('', '-1', '1e1', '9'.repeat(400)), nastyText);
  holds(number, number, fc.nat(20), (first, last, size) => {
    const range = parseRange(`bytes=${first}-${last}`, size);
    if (typeof range === 'object')
      expect(range.start >= 0 && range.start <= range.end && range.end < size).toBe(true);
    if (typeof first === 'number' && typeof last === 'number' && first <= last && size > 0) {
      expect(range).toEqual(
        first < size ? { start: first, end: Math.min(last, size - 1) } : 'unsatisfiable',
      );
    }
  });
});

it("reads back any file name that a browser writes, and refuses a part's junk with a 400", () => {
  const parse = (text) =>
    resultOr4xx(() => parsePartHead(Buffer.from(text).toString('latin1'), ['utf-8']));
  holds(
    nastyText.filter((name) => name.isWellFormed() && !/%22|%0D|%0A/.test(name)),
    (name) => {
      const escaped = name.replace(/["\r\n]/g, encodeURIComponent);
      expect(
        parse(`Content-Disposition: form-data; name="f"; filename="${escaped}"`).fileName,
      ).toBe(name);
    },
  );
  holds(nastyText, (junk) =>
    [parse(`Content-Disposition: form-data; name=${junk}`)].every(
      (head) => head === 400 || head.name !== '',
    ),
  );
});

it.each([' ', '"', '; a="', '\\', '.', ';', '; ', ' "', '%'])(
  'does not hang on a long run of "%s"',
  (piece) => {
    const run = piece.repeat(16_000 / piece.length);
    const start = performance.now();
    for (let count = 0; count < 20; count++) {
      for (const before of ['', '=', '="', '*=', '=a;', '="a"'])
        resultOr4xx(() =>
          parsePartHead(`Content-Disposition: form-data; name${before}${run}x`, ['utf-8']),
        );
    }
    expect(cleanFileName(`${piece.repeat(1_000_000)}x`)).toBeTruthy();
    // Quadratic work would take minutes.
    expect(performance.now() - start).toBeLessThan(5000);
  },
);

it('never gives two zip entries one path, ignoring case', () => {
  const path = fc.array(fc.constantFrom('a', 'A', 'a (1)', 'b.txt', 'B.TXT', 'ß', 'SS'), {
    minLength: 1,
    maxLength: 3,
  });
  holds(fc.array(path, { maxLength: 30 }), (paths) => {
    const names = new ZipNames();
    const given = paths.map((each) =>
      names.file(names.folder(each.slice(0, -1)), each.at(-1)).toUpperCase(),
    );
    return (
      new Set(given).size === given.length &&
      !given.some((name) => given.some((other) => other.startsWith(`${name}/`)))
    );
  });
});

describe('the block checksum', () => {
  const sum = (...chunks) => {
    const checksum = new BlockChecksum();
    for (const chunk of chunks) checksum.update(chunk);
    return checksum.digest();
  };

  it("matches the protocol's example", () => {
    expect(sum(Buffer.from(Array.from({ length: 1000 }, (_, i) => i % 251)))).toBe(
      'PERMVFxkbHR8hIyUnKSstLzEzNTc5Oz0/AQMFBwkLDQ8RExUXGRsdHyEjJScpKy0vMTM1Nzk7PT8BAwUHCQsNDxETFRcZGx0fISMlJykrLS8xMzU3OTs9PwEDBQcJCw0PERMVFxkbHSFjJOaoaivtr3J0Nfe5fH4/wYNGSAnLjU=',
    );
  });

  it.each([bytesOf(200_000), Buffer.alloc(200_000, 255)].map((bytes) => [bytes.at(0), bytes]))(
    'is the same however the bytes are cut (first byte %i)',
    (_, bytes: any) => {
      const expected = checksumOf(bytes);
      holds(fc.array(fc.nat(bytes.length), { maxLength: 6 }), (cuts) => {
        const edges = [0, ...cuts.sort((a, b) => a - b)];
        return (
          sum(...edges.map((start, index) => bytes.subarray(start, edges[index + 1]))) === expected
        );
      });
    },
  );
});

it.each([
  [5, 'bytes', { offset: 5 }, 'append'],
  [2, 'bytes', { offset: 5 }, 'repeat'],
  [7, 'bytes', { offset: 5 }, 'ignore'],
  [0, 'bytes', undefined, 'ignore'],
  [7, 'middle', { offset: 5 }, 'acknowledge'],
  [7, 'middle', undefined, 'restart'],
  [9, 'last', undefined, 'refuse'],
  [9, 'last', { offset: 5 }, 'refuse'],
  [5, 'last', { offset: 9, receipt: {} }, 'refuse'],
  [9, 'last', { offset: 9 }, 'finish'],
  [9, 'last', { offset: 9, receipt: {} }, 'replay'],
])(
  'decides at byte %i of 9, with %s to come and record %j: %s',
  (position, rest: any, record: any, step) => {
    expect(decide({ position, rest }, record && { size: 9, ...record })).toBe(step);
  },
);
