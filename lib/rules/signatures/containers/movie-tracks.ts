import type { SampleReader } from '../sample.js';

const MAX_BOXES = 32;

interface Span {
  start: number;
  end: number;
}

/** The kind of each track in an MP4 or QuickTime file: `vide`, `soun` and so on. */
export async function listMovieTracks(file: SampleReader): Promise<string[]> {
  const kinds: string[] = [];
  const [movie] = await findBoxes(file, { start: 0, end: file.size }, 'moov', 1);
  for (const track of await findBoxes(file, movie, 'trak', MAX_BOXES)) {
    const [media] = await findBoxes(file, track, 'mdia', 1);
    const [handler] = await findBoxes(file, media, 'hdlr', 1);
    if (handler) kinds.push((await file.read(handler.start + 8, 4)).toString('latin1'));
  }
  return kinds;
}

/** Gives where the contents of the parent's boxes of one type are. */
async function findBoxes(file: SampleReader, parent: Span | undefined, type: string, most: number) {
  const found: Span[] = [];
  const end = parent?.end ?? 0;
  let start = parent?.start ?? 0;
  for (let seen = 0; start < end && seen < MAX_BOXES && found.length < most; seen++) {
    const head = await file.read(start, 16);
    if (head.length < 16) break;
    const isLarge = head.readUInt32BE() === 1;
    const size = isLarge ? Number(head.readBigUInt64BE(8)) : head.readUInt32BE() || end - start;
    if (head.toString('latin1', 4, 8) === type) {
      found.push({ start: start + (isLarge ? 16 : 8), end: start + size });
    }
    start += size;
  }
  return found;
}
