import type { SampleReader } from '../sample.js';

const HEADER_BYTES = 512;
const ENTRY_BYTES = 128;
const TABLE_SECTORS_IN_HEADER = 109;
/** Numbers from here up mean "none" or "end of chain". */
const NONE = 0xfffffffa;
const MAX_NAMES = 200;
const MAX_CHAIN = 4096;

/**
 * The names at the top of a compound file ([MS-CFB]), the small file system of Office 97 and
 * hwp. Deeper names are left out: they belong to embedded documents.
 */
export async function listCompoundStreams(file: SampleReader): Promise<string[]> {
  const header = await file.read(0, HEADER_BYTES);
  if (header.length < HEADER_BYTES) return [];
  const directory = new Directory(file, header);

  const root = await directory.entry(0);
  const waiting = root ? [root.child] : [];
  const names: string[] = [];
  for (const id of waiting) {
    const entry = await directory.entry(id);
    if (!entry) continue;
    if (names.push(entry.name) === MAX_NAMES) break;
    waiting.push(entry.left, entry.right);
  }
  return names;
}

class Directory {
  readonly #sectorBytes: number;
  /** The sectors that hold the entries, as far as they have been followed. */
  readonly #chain: number[];
  /** The sectors that say where the rest of the allocation table is, likewise. */
  readonly #indexChain: number[];

  constructor(
    private readonly file: SampleReader,
    private readonly header: Buffer,
  ) {
    this.#sectorBytes = header.readUInt16LE(30) === 12 ? 4096 : 512;
    this.#chain = [header.readUInt32LE(48)];
    this.#indexChain = [header.readUInt32LE(68)];
  }

  async entry(id: number) {
    const offset = id * ENTRY_BYTES;
    const position = Math.floor(offset / this.#sectorBytes);
    const sector = await follow(this.#chain, position, (each) => this.#sectorAfter(each));
    const bytes = await this.#read(sector, offset % this.#sectorBytes, ENTRY_BYTES);
    if (bytes.length < ENTRY_BYTES) return undefined;
    return {
      name: bytes.toString('utf16le', 0, 64).split('\0')[0] ?? '',
      left: bytes.readUInt32LE(68),
      right: bytes.readUInt32LE(72),
      child: bytes.readUInt32LE(76),
    };
  }

  async #sectorAfter(sector: number): Promise<number> {
    const perSector = this.#sectorBytes / 4;
    const table = await this.#tableSector(Math.floor(sector / perSector));
    return this.#number(table, sector % perSector);
  }

  async #tableSector(position: number): Promise<number> {
    if (position < TABLE_SECTORS_IN_HEADER) return this.header.readUInt32LE(76 + position * 4);
    // The last number of an index sector leads to the next one.
    const perSector = this.#sectorBytes / 4 - 1;
    const rest = position - TABLE_SECTORS_IN_HEADER;
    const index = await follow(this.#indexChain, Math.floor(rest / perSector), (each) =>
      this.#number(each, perSector),
    );
    return this.#number(index, rest % perSector);
  }

  async #number(sector: number, position: number): Promise<number> {
    const bytes = await this.#read(sector, position * 4, 4);
    return bytes.length === 4 ? bytes.readUInt32LE() : NONE;
  }

  #read(sector: number, offset: number, length: number): Promise<Buffer> {
    return this.file.read((sector + 1) * this.#sectorBytes + offset, length);
  }
}

/** Gives the sector at `position` in a chain, which it extends as far as needed. */
async function follow(
  chain: number[],
  position: number,
  next: (sector: number) => Promise<number>,
) {
  while (chain.length <= position && position < MAX_CHAIN) {
    const last = chain.at(-1) ?? NONE;
    if (last >= NONE) break;
    chain.push(await next(last));
  }
  return chain[position] ?? NONE;
}
