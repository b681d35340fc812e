import fc from 'fast-check';

const PIECES = [
  ...'./\\"\';=,%$ :*?<-0123456789\0\r\n\t\x7F\u202E\uFEFF\u0301\u1112\u1161가😀',
  '\uD800',
  '..',
  '\r\n',
  '%22',
  '%zz',
  'con',
  'NUL',
  'com1',
  '.exe',
  '.tmp',
  '[SPLT]',
  '[]',
  '[0]',
  '__proto__',
  '{3}',
  'size=',
  'key=',
  'bytes=',
  'filename*=',
  "UTF-8''",
];

/** Text rich in what parsers trip over. */
export const nastyText = fc.string({
  unit: fc.oneof(
    { weight: 4, arbitrary: fc.constantFrom(...PIECES) },
    fc.string({ unit: 'binary', maxLength: 2 }),
  ),
  maxLength: 12,
});
