import { inflateRawSync } from 'node:zlib';

/** Reads a small zip by its central directory. The real tools are in test/slow. */
export function readZip(zip) {
  const end = zip.length - 22;
  if (zip.readUInt32LE(end) !== 0x06054b50) throw new Error('The zip has no end record.');
  const entries = [];
  for (let at = zip.readUInt32LE(end + 16); at < end;) {
    const [nameLength, extraLength] = [zip.readUInt16LE(at + 28), zip.readUInt16LE(at + 30)];
    const local = zip.readUInt32LE(at + 42);
    const start = local + 30 + zip.readUInt16LE(local + 26) + zip.readUInt16LE(local + 28);
    const packed = zip.subarray(start, start + zip.readUInt32LE(at + 20));
    entries.push({
      name: zip.toString('utf8', at + 46, at + 46 + nameLength),
      isStored: zip.readUInt16LE(at + 10) === 0,
      packedSize: packed.length,
      bytes: zip.readUInt16LE(at + 10) === 0 ? packed : inflateRawSync(packed),
    });
    at += 46 + nameLength + extraLength;
  }
  return entries;
}

export const zipTexts = (zip) =>
  Object.fromEntries(readZip(zip).map(({ name, bytes }) => [name, String(bytes)]));
