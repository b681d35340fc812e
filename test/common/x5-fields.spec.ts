import fc from 'fast-check';
import { parsePairs } from '../../lib/common/x5-fields.js';
import { nastyText } from '../support/nasty.js';
import { holds } from '../support/properties.js';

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
