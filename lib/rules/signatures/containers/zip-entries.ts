import { constants, inflateRawSync } from 'node:zlib';
import { KiB, MiB } from '../../../common/sizes.js';
import type { SampleReader } from '../sample.js';

const END_MARK = 'PK\x05\x06';
const END_BYTES = 22;
const MAX_COMMENT_BYTES = 0xffff;
const ENTRY_MARK = 0x02014b50;
const ENTRY_BYTES = 46;
const MAX_DIRECTORY_BYTES = 512 * KiB;
const LOCAL_HEADER_BYTES = 30;
const MAX_TYPES_BYTES = 64 * KiB;

/**
 * The first few thousand names in a zip's directory; none if that is damaged. An Office file's
 * list ends with the media type of its main part.
 */
export async function listZipEntries(file: SampleReader): Promise<string[]> {
  const directory = await readDirectory(file);
  const names: string[] = [];
  let typesEntry: Buffer | undefined;
  let at = 0;
  while (at + ENTRY_BYTES <= directory.length && directory.readUInt32LE(at) === ENTRY_MARK) {
    const nameEnd = at + ENTRY_BYTES + directory.readUInt16LE(at + 28);
    names.push(directory.toString('latin1', at + ENTRY_BYTES, nameEnd).replaceAll('\\', '/'));
    if (names.at(-1)?.toLowerCase() === '[content_types].xml') typesEntry = directory.subarray(at);
    at = nameEnd + directory.readUInt16LE(at + 30) + directory.readUInt16LE(at + 32);
  }
  return typesEntry ? [...names, ...(await readMainTypes(file, typesEntry))] : names;
}

async function readMainTypes(file: SampleReader, entry: Buffer): Promise<string[]> {
  const start = entry.readUInt32LE(42);
  const header = await file.read(start, LOCAL_HEADER_BYTES);
  if (header.length < LOCAL_HEADER_BYTES) return [];
  const stored = await file.read(
    start + LOCAL_HEADER_BYTES + header.readUInt16LE(26) + header.readUInt16LE(28),
    Math.min(entry.readUInt32LE(20), MAX_TYPES_BYTES),
  );
  try {
    const options = { finishFlush: constants.Z_SYNC_FLUSH, maxOutputLength: MiB };
    const xml = entry.readUInt16LE(10) === 0 ? stored : inflateRawSync(stored, options);
    return xml.toString('latin1').match(/application\/[\w.-]{1,100}\.main\b/g) ?? [];
  } catch {
    // It is damaged or too large, and the names have to do.
    return [];
  }
}

async function readDirectory(file: SampleReader): Promise<Buffer> {
  const tailBytes = Math.min(file.size, END_BYTES + MAX_COMMENT_BYTES);
  const tail = await file.read(file.size - tailBytes, tailBytes);
  const end = tail.lastIndexOf(END_MARK, -END_BYTES, 'latin1');
  if (end < 0) return Buffer.alloc(0);

  let start = tail.readUInt32LE(end + 16);
  if (start === 0xffffffff) {
    const zip64End = tail.lastIndexOf('PK\x06\x06', end - 56, 'latin1');
    if (end >= 56 && zip64End >= 0) start = Number(tail.readBigUInt64LE(zip64End + 48));
  }
  return file.read(start, MAX_DIRECTORY_BYTES);
}
