import fc from 'fast-check';
import { FormParser } from '../../lib/multipart/form-parser.js';
import { multipart, toBase64, toQuotedPrintable } from '../support/mime.js';

const HEADERS = { 'content-type': 'multipart/form-data; boundary=out' };
const ROUTE: any = { rules: {}, limits: { textSize: Infinity, multer: {} } };
const ENCODERS = {
  binary: (bytes) => bytes,
  base64: toBase64,
  'quoted-printable': toQuotedPrintable,
};

/** Gives `[field, file name, content]` for each part, or the status of the refusal. */
function parse(body, chunkSizes) {
  const parts = [];
  const parser = new FormParser(HEADERS, ROUTE, {
    field: (name, value) => parts.push([name, undefined, value]),
    file({ name, fileName }) {
      const chunks = [];
      return {
        write: (bytes) => chunks.push(bytes),
        end: () => parts.push([name, fileName, Buffer.concat(chunks).toString()]),
      };
    },
  });
  try {
    for (let start = 0, turn = 0; start < body.length; turn++) {
      parser.write(body.subarray(start, (start += chunkSizes[turn % chunkSizes.length])));
    }
    parser.end();
    return parts;
  } catch (error) {
    if (error.status < 500) return error.status;
    throw error;
  }
}

const tricky = fc.string({
  unit: fc.constantFrom(...'\r\n-= \t\0a4한', '\r\n', '\r\n\r\n', '\r\n--ou', '\r\n--i', '--'),
});
const leaf = fc.record({
  fileName: fc.constantFrom(undefined, 'a.txt', '한글'),
  encoding: fc.constantFrom(...Object.keys(ENCODERS)),
  content: tricky,
});
const parts = fc.array(fc.oneof(leaf, fc.array(leaf, { maxLength: 3 })), { maxLength: 4 });
const chunkSizes = fc.array(fc.integer({ min: 1, max: 90 }), { minLength: 1 });

function write(part, disposition) {
  const head = `Content-Disposition: ${disposition}`;
  if (Array.isArray(part)) {
    const inner = part.map((each) => write(each, 'attachment'));
    return [`${head}\r\nContent-Type: multipart/mixed; boundary=in`, multipart('in', inner)];
  }
  const { fileName, encoding, content } = part;
  const named = fileName ? `${head}; filename="${fileName}"` : head;
  return [`${named}\r\nContent-Transfer-Encoding: ${encoding}`, ENCODERS[encoding](content)];
}

const bodyOf = (all) =>
  multipart(
    'out',
    all.map((part, index) => write(part, `form-data; name=f${index}`)),
  );

it('reads back any form, however it is cut into chunks', () => {
  const property = fc.property(parts, chunkSizes, (all, sizes) => {
    const sent = all.flatMap((part, index) =>
      [part].flat().map(({ fileName, content }) => [`f${index}`, fileName, content]),
    );
    for (const each of [sizes, [1], [Infinity]]) expect(parse(bodyOf(all), each)).toEqual(sent);
  });
  fc.assert(property, { seed: 3, numRuns: 200 });
});

it('reads or refuses a damaged form alike, however it is cut into chunks', () => {
  const junk = fc.oneof(tricky, fc.constantFrom('\r\n--out', '\r\n--out--', '\r\n--in\r\n'));
  const damage = fc.tuple(fc.nat(), fc.nat(6), junk);
  const property = fc.property(parts, chunkSizes, damage, (all, sizes, [place, lost, added]) => {
    const whole = bodyOf(all);
    const at = place % whole.length;
    const body = Buffer.concat([
      whole.subarray(0, at),
      Buffer.from(added),
      whole.subarray(at + lost),
    ]);
    const result = parse(body, [Infinity]);
    for (const each of [sizes, [1]]) expect(parse(body, each)).toEqual(result);
  });
  fc.assert(property, { seed: 5, numRuns: 400 });
});

it('refuses a form that is cut off anywhere before its closing boundary', () => {
  const body = bodyOf([[{ fileName: 'a', encoding: 'base64', content: 'data' }]]);
  for (let length = 1; length < body.length - '\r\n'.length; length++) {
    expect(parse(body.subarray(0, length), [Infinity])).toBe(400);
  }
});
