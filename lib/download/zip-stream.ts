import { on, once } from 'node:events';
import { Readable } from 'node:stream';
import archiver, { type Archiver } from 'archiver';
import { extensionOf } from '../common/file-names.js';
import { KiB, MiB } from '../common/sizes.js';
import { fileNotFound } from '../storage/keys.js';
import type { FileTree } from '../storage/storage.js';
import { readFile } from './content.js';
import type { PlannedEntry } from './zip-plan.js';

const COMPRESSED = new Set(
  `jpg jpeg jpe jfif png gif webp avif heic heif jxl jp2
   mp4 m4v mov mkv webm avi wmv mpg mpeg flv 3gp mp3 m4a aac ogg oga ogv opus flac wma
   zip jar war apk ipa 7z rar gz tgz bz2 xz zst br lz4 cab alz egg woff woff2
   docx docm xlsx xlsm xlsb pptx pptm ppsx odt ods odp odg hwp hwpx epub pdf`.split(/\s+/),
);

/** The bytes of a zip. Leaving the loop stops the work and closes the open file. */
export async function* zipChunks(tree: FileTree, plan: PlannedEntry[]): AsyncGenerator<Buffer> {
  // archiver reads this object afresh for each entry, which is how the level can differ.
  const zlib = { level: 1, chunkSize: 16 * KiB };
  const archive = archiver('zip', { zlib, forceLocalTime: true });
  const stop = new AbortController();
  archive.on('error', () => stop.abort());

  const feeding = (async () => {
    for (const entry of plan) {
      // Java's streaming reader refuses a stored entry of unknown length. Level 0 is as cheap.
      zlib.level = COMPRESSED.has(extensionOf(entry.name)) ? 0 : 1;
      zlib.chunkSize = Math.min(entry.size, MiB) + KiB;
      await addEntry(archive, tree, entry, stop.signal);
      if (archive.writableNeedDrain) await once(archive, 'drain', { signal: stop.signal });
    }
    archive.finalize().catch(() => undefined);
  })().catch((error: Error) => void archive.destroy(error));

  try {
    // Iterating the stream itself would copy the chunks in order to join them.
    const events = on(archive, 'data', { close: ['end'], highWaterMark: 2 });
    for await (const [chunk] of events as AsyncIterable<[Buffer]>) yield chunk;
  } finally {
    stop.abort();
    archive.abort().destroy();
    await feeding;
  }
}

async function addEntry(
  archive: Archiver,
  tree: FileTree,
  entry: PlannedEntry,
  signal: AbortSignal,
) {
  const append = async (source: Readable | Buffer, date: Date) => {
    signal.throwIfAborted();
    const added = once(archive, 'entry', { signal });
    archive.append(source, { name: entry.name, date });
    await added;
  };
  if (entry.isFolder) return append(Buffer.alloc(0), entry.modified);

  const file = await tree.open(entry.key);
  if (!file) throw fileNotFound(entry.key);
  const source = Readable.from(readFile(file), { objectMode: false });
  // archiver never hears of a source's error, and would wait for ever.
  source.on('error', (error) => archive.destroy(error));
  try {
    await append(file.size === 0 ? Buffer.alloc(0) : source, file.modified);
  } finally {
    source.destroy();
    await file.close();
  }
}
