import fc from 'fast-check';
import { deriveCipherKey, openKey, sealKey } from '../../lib/resumable/upload-key.js';
import { nastyText } from '../support/nasty.js';
import { holds } from '../support/properties.js';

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
