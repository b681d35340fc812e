import { parsePartHead } from '../../lib/multipart/part-head.js';
import { nastyText } from '../support/nasty.js';
import { holds, resultOr4xx } from '../support/properties.js';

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
    // Quadratic work would take minutes.
    expect(performance.now() - start).toBeLessThan(5000);
  },
);
