import { createRequire } from 'node:module';
import { MulterForm } from '../../lib/multipart/multer-form.js';
import { intercept } from '../support/disk-kinds.js';
import { bytesOf, cleanUp, KiB } from '../support/files.js';

// The parser needs multer to give each field, and each refusal, before the write that causes it returns.

afterEach(cleanUp);

function readField(form, name, ...chunks) {
  let value;
  const sink = form.openField(name, (bytes) => (value = bytes));
  for (const chunk of chunks) sink.write(Buffer.from(chunk));
  sink.end();
  return value;
}

it("gives each field's bytes unchanged, as soon as it ends", () => {
  const form = new MulterForm({ parts: 9 });
  for (const bytes of [bytesOf(200 * KiB), Buffer.alloc(0), Buffer.from('\r\n--')]) {
    expect(readField(form, 'a"\\\n한', bytes, bytes).equals(Buffer.concat([bytes, bytes]))).toBe(
      true,
    );
    form.checkFile('f');
  }
});

it.each([
  [{ parts: 1 }, 'b', 'The form is over the limit of 1 parts.'],
  [{ fields: 1 }, 'b', 'The form is over the limit of 1 text fields.'],
  [{ fieldNameSize: 1 }, 'bb', 'A field name is over the limit of 1 characters.'],
  [{ fieldSize: 2 }, 'b"', 'A field is over the limit of 2 bytes: "b"".'],
  [{ fieldNestingDepth: 1 }, 'b[c][d]', 'A field is nested past the limit of 1: "b[c][d]".'],
  [{ fieldArrayIndexLimit: 1 }, 'b[2]', 'An index is over the limit of 1: "b[2]".'],
])('throws at the field that passes %j', (limits, name, message) => {
  const form = new MulterForm(limits);
  expect(String(readField(form, 'a', '12'))).toBe('12');
  expect(() => readField(form, name, '123')).toThrow(message);
});

it.each([
  [{ parts: 1 }, 'The form is over the limit of 1 parts.'],
  [{ fieldNameSize: 1 }, 'A field name is over the limit of 1 characters.'],
])('throws at the file that passes %j', (limits, message) => {
  const form = new MulterForm(limits);
  form.checkFile('a');
  expect(() => form.checkFile('bb')).toThrow(message);
});

it('names the versions that it needs, and loses no field silently, if busboy answers later', () => {
  const require = createRequire(import.meta.url);
  const { prototype } = createRequire(require.resolve('multer'))('busboy/lib/types/multipart.js');
  intercept(prototype, '_write', (_write, _chunk, _encoding, done) => setImmediate(done));
  expect(() => readField(new MulterForm({}), 'a', '1')).toThrow('multer 2.5 is required');
});
