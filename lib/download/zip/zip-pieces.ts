import { crc32 } from 'node:zlib';
import type { ReadBuffers } from '../../common/read-buffers.js';
import { KiB, MiB } from '../../common/sizes.js';
import { fileNotFound } from '../../storage/keys.js';
import type { OpenFile } from '../../storage/storage.js';
import { readFile } from '../content.js';
import { dictionaryOf, isWorthDeflating, type Slice } from './deflate.js';
import type { EntryHead } from './zip-container.js';
import type { PlannedEntry } from './zip-plan.js';

const MAX_STORED_SIZE = 8 * MiB;
const LEAST_SLICE_SIZE = 256 * KiB;

/** A slice, and the entry that it belongs to. Every entry has at least one. */
export interface Piece extends Slice {
  head: EntryHead;
}

/** Reads the files of a plan, one at a time. */
export async function* readPieces(
  plan: PlannedEntry[],
  buffers: ReadBuffers,
): AsyncGenerator<Piece> {
  for (const { tree, key, name, isFolder, modified } of plan) {
    const file = isFolder ? undefined : await tree.open(key);
    if (!file && !isFolder) throw fileNotFound(key);
    try {
      if (file?.size) yield* piecesOf(file, name, buffers);
      else yield emptyPiece(name, file?.modified ?? modified);
    } finally {
      await file?.close();
    }
  }
}

function emptyPiece(name: string, date: Date): Piece {
  const head = { name, date, size: 0, crc: 0, isStored: true };
  return { head, bytes: Buffer.alloc(0), isCompressible: false, isLast: true };
}

async function* piecesOf(
  file: OpenFile,
  name: string,
  buffers: ReadBuffers,
): AsyncGenerator<Piece> {
  // Java's streaming reader takes a stored entry only with its CRC up front, so only what fits in
  // memory is stored, and it is held back until all of it has proved incompressible.
  const head = { name, date: file.modified, size: file.size, crc: 0, isStored: true };
  const held: Piece[] = [];
  for await (const slice of slicesOf(file, buffers)) {
    head.crc = crc32(slice.bytes, head.crc);
    if (slice.isCompressible || file.size > MAX_STORED_SIZE) head.isStored = false;
    held.push({ ...slice, head });
    if (!head.isStored || slice.isLast) yield* held.splice(0);
  }
}

async function* slicesOf(file: OpenFile, buffers: ReadBuffers): AsyncGenerator<Slice> {
  const chunks: Buffer[] = [];
  let [read, sliced] = [0, 0];
  let dictionary: Buffer | undefined;
  for await (const chunk of readFile(file, undefined, buffers)) {
    chunks.push(chunk);
    const isLast = (read += chunk.length) === file.size;
    if (!isLast && read - sliced < LEAST_SLICE_SIZE) continue;
    const bytes = chunks.length === 1 ? chunk : Buffer.concat(chunks);
    const slice = { bytes, isCompressible: isWorthDeflating(bytes), dictionary, isLast };
    if (!isLast) dictionary = dictionaryOf(bytes);
    yield slice;
    sliced = read;
    chunks.length = 0;
  }
}
