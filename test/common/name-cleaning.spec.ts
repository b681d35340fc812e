import fc from 'fast-check';
import { cleanFileName, cleanPath, numberedName } from '../../lib/common/file-names.js';
import { nastyText } from '../support/nasty.js';
import { holds } from '../support/properties.js';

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

it.each([' ', '"', '; a="', '\\', '.', ';', '; ', ' "', '%'])(
  'does not hang on a long run of "%s"',
  (run) => {
    const start = performance.now();
    expect(cleanFileName(`${run.repeat(1_000_000)}x`)).toBeTruthy();
    // Quadratic work would take minutes.
    expect(performance.now() - start).toBeLessThan(5000);
  },
);
