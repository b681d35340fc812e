import fc from 'fast-check';
import { UploadError } from '../../lib/common/upload-error.js';
import { parseMetadata, readDescription } from '../../lib/tus/metadata.js';
import { readChecksum, readConcat, readNewLength } from '../../lib/tus/tus-headers.js';
import { formatTusUrl, parseTusUrl, tusEndpointOf } from '../../lib/tus/tus-url.js';
import { encodeMetadata } from '../support/tus.js';

const RUNS = { seed: 20261220, numRuns: 2000 };
const INTAKE: any = { rules: {}, limits: { textSize: 9000, multer: { fieldNestingDepth: 16 } } };

const WORDS = [
  ...' ,;=/?[]-+.01'.split(''),
  ...'final; partial sha1 /dext-tus/ http:// YQ== Li4vLi4v filename relativePath'.split(' '),
  ...'__proto__ constructor length [0] [999999999] 9007199254740993'.split(' '),
];
// Node gives a header's bytes as Latin-1.
const byte = fc.integer({ min: 0, max: 255 }).map((code) => String.fromCharCode(code));
const header = fc.string({ unit: fc.oneof(fc.constantFrom(...WORDS), byte), maxLength: 12 });

it.each([
  ['Upload-Length', readNewLength],
  ['Upload-Defer-Length', readNewLength],
  ['Upload-Checksum', readChecksum],
  ['Upload-Concat', readConcat],
  ['Upload-Metadata', (headers) => readDescription(INTAKE, headers['upload-metadata'])],
])('reads any %s, or refuses it by name', (name, read) => {
  let refusals = 0;
  const property = fc.property(header, (text) => {
    try {
      read({ [name.toLowerCase()]: text });
    } catch (error) {
      refusals++;
      if (!(error instanceof UploadError) || error.status !== 400) throw error;
      if (!error.message.startsWith(name)) throw error;
    }
  });
  fc.assert(property, RUNS);
  expect([refusals > 0, Object.keys(Object.prototype)]).toEqual([true, []]);
});

it('gives back any metadata that a client encodes', () => {
  const pairs = fc.dictionary(fc.stringMatching(/^[!-+\--~]+$/), fc.string({ unit: 'binary' }));
  const property = fc.property(pairs, (sent) => {
    expect([...parseMetadata(encodeMetadata(sent))]).toEqual(Object.entries(sent));
  });
  fc.assert(property, { ...RUNS, numRuns: 300 });
});

it.each([
  ['Upload-Metadata', (text) => parseMetadata(`a ${text}`)],
  ['Upload-Concat', (text) => readConcat({ 'upload-concat': `final;${text}` })],
])('takes no quadratic time over a long %s', (_, read) => {
  // Quadratic work on this many characters would outlast the test's timeout.
  for (const unit of ['A', '=', ' ', '/', '/dext-tus/a']) {
    expect(() => read(`${unit.repeat(300_000)}!`)).toThrow(UploadError);
  }
});

it.each([
  ['/upload', '?a=/dext-tus/x', '/upload?a=/dext-tus/x'],
  ['', '', '/'],
  ['/a/dext-tus', '', '/a/dext-tus'],
])('finds the endpoint %j again in the URL of an upload', (endpoint, query, expected) => {
  expect(tusEndpointOf(formatTusUrl({ endpoint, key: 'K-_1', query }))).toBe(expected);
  expect(tusEndpointOf(expected)).toBeUndefined();
});

it('makes no double slash under an endpoint that ends in one', () => {
  expect(formatTusUrl({ ...parseTusUrl('/files/?a'), key: 'K' })).toBe('/files/dext-tus/K?a');
});
