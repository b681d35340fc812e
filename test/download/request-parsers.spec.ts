import fc from 'fast-check';
import { parseRange } from '../../lib/download/range.js';
import { parseVindexes } from '../../lib/download/zip/vindexes.js';
import { nastyText } from '../support/nasty.js';
import { holds, resultOr4xx } from '../support/properties.js';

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
