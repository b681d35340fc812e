import fs from 'node:fs';

// Made by real programs: see scripts/make-fixtures.
const REAL = 'test/fixtures/real';

export const REAL_NAMES = fs.readdirSync(REAL);
export const real = (name) => fs.readFileSync(`${REAL}/${name}`);
export const latin1 = (text) => Buffer.from(text, 'latin1');

export function sampleOf(extension, content) {
  const bytes = Buffer.from(content);
  const read = async (start, length) => {
    if (start < 0 || start + length > bytes.length) throw new Error('A read outside the file.');
    return bytes.subarray(start, start + length);
  };
  return { extension, size: bytes.length, read };
}
