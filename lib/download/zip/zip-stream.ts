import { on, once } from 'node:events';
import { Readable } from 'node:stream';
import archiver from 'archiver';
import { extensionOf } from '../../common/file-names.js';
import { KiB, MiB } from '../../common/sizes.js';
import { markSpent } from '../../common/spent-chunks.js';
import { fileNotFound } from '../../storage/keys.js';
import type { FileTree, OpenFile } from '../../storage/storage.js';
import { readFile } from '../content.js';
import type { PlannedEntry } from './zip-plan.js';

const COMPRESSED = new Set(
  `jpg jpeg jpe jfif png gif webp avif heic heif jxl jp2
   mp4 m4v mov mkv webm avi wmv mpg mpeg flv 3gp mp3 m4a aac ogg oga ogv opus flac wma
   zip jar war apk ipa 7z rar gz tgz bz2 xz zst br lz4 cab alz egg woff woff2
   docx docm xlsx xlsm xlsb pptx pptm ppsx odt ods odp odg hwp hwpx epub pdf`.split(/\s+/),
);

const MAX_STORED_SIZE = 8 * MiB;
const TOO_SMALL_TO_DEFLATE = 128;
const LEAST_WRITE_SIZE = 32 * KiB;

/** The bytes of a zip. Leaving the loop stops the work and closes the open file. */
export async function* zipChunks(
  tree: FileTree,
  makePlan: () => Promise<PlannedEntry[]>,
): AsyncGenerator<Buffer> {
  const plan = await makePlan();
  const writer = new ZipWriter(tree);
  // Iterating the stream itself would copy even the large chunks in order to join them.
  const events = on(writer.archive, 'data', { close: ['end'], highWaterMark: 1 });
  const writing = writer.write(plan);
  try {
    yield* joinSmall(events as AsyncIterable<[Buffer]>);
  } finally {
    writer.stop();
    await writing;
  }
}

/** archiver emits each field of a header by itself, and each would cost a write to the socket. */
async function* joinSmall(events: AsyncIterable<[Buffer]>): AsyncGenerator<Buffer> {
  const small: Buffer[] = [];
  let held = 0;
  for await (const [chunk] of events) {
    const isLarge = chunk.length >= LEAST_WRITE_SIZE;
    if (!isLarge) small.push(chunk);
    if ((held += chunk.length) < LEAST_WRITE_SIZE) continue;
    held = 0;
    if (small.length > 0) yield Buffer.concat(small.splice(0));
    if (isLarge) yield chunk;
  }
  if (small.length > 0) yield Buffer.concat(small);
}

class ZipWriter {
  // archiver reads this object afresh for each entry, which is how the level can differ.
  readonly #zlib = { level: 1, chunkSize: 16 * KiB };
  readonly #stopping = new AbortController();
  readonly archive = archiver('zip', { zlib: this.#zlib, forceLocalTime: true });

  constructor(private readonly tree: FileTree) {
    this.archive.on('error', () => this.#stopping.abort());
  }

  /** Never rejects: a failure comes out of `archive`. */
  async write(plan: PlannedEntry[]): Promise<void> {
    const { archive } = this;
    try {
      for (const entry of plan) {
        if (entry.isFolder) await this.#append(Buffer.alloc(0), entry.name, entry.modified);
        else await this.#addFile(entry);
        if (archive.writableNeedDrain) await once(archive, 'drain', this.#stopping);
      }
      archive.finalize().catch(() => undefined);
    } catch (error) {
      archive.destroy(error as Error);
    }
  }

  stop(): void {
    this.#stopping.abort();
    this.archive.abort().destroy();
  }

  async #addFile({ key, name }: PlannedEntry): Promise<void> {
    const file = await this.tree.open(key);
    if (!file) throw fileNotFound(key);
    const isCompressed = COMPRESSED.has(extensionOf(name));
    let stream: Readable | undefined;
    try {
      // Java's streaming reader takes a stored entry only with its CRC up front, so only what fits
      // in memory is stored. The rest goes through deflate at level 0, which just copies.
      if (file.size > (isCompressed ? MAX_STORED_SIZE : TOO_SMALL_TO_DEFLATE)) {
        this.#zlib.level = isCompressed ? 0 : 1;
        this.#zlib.chunkSize = Math.min(file.size, MiB) + KiB;
        stream = Readable.from(readFile(file), { objectMode: false });
        // archiver never hears of a source's error, and would wait for ever.
        stream.on('error', (error) => this.archive.destroy(error));
      }
      await this.#append(stream ?? (await readWhole(file)), name, file.modified);
    } finally {
      stream?.destroy();
      await file.close();
    }
  }

  async #append(source: Readable | Buffer, name: string, date: Date): Promise<void> {
    this.#stopping.signal.throwIfAborted();
    const added = once(this.archive, 'entry', this.#stopping);
    this.archive.append(source, { name, date, store: Buffer.isBuffer(source) });
    await added;
  }
}

async function readWhole(file: OpenFile): Promise<Buffer> {
  const bytes = Buffer.allocUnsafe(file.size);
  let length = 0;
  for await (const chunk of readFile(file)) {
    length += chunk.copy(bytes, length);
    markSpent(chunk);
  }
  return bytes.subarray(0, length);
}
