import { listCompoundStreams } from './containers/compound-streams.js';
import { listMovieTracks } from './containers/movie-tracks.js';
import { listZipEntries } from './containers/zip-entries.js';
import {
  COMPOUND_FILE,
  COMPOUND_FORMATS,
  DOCUMENT_FORMATS,
  LATE_PDF,
  ZIP,
  ZIP_FORMATS,
} from './formats/documents.js';
import type { Content, Format } from './formats/format.js';
import {
  CUT_AUDIO_FORMATS,
  IMAGE_FORMATS,
  MOVIE,
  SOUND_AND_VIDEO_FORMATS,
} from './formats/media.js';
import {
  ARCHIVE_FORMATS,
  FONT_FORMATS,
  PROGRAM_FORMATS,
  TAPE_AND_DISC_FORMATS,
} from './formats/packages.js';
import { TEXT_FORMATS } from './formats/texts.js';
import { readText } from './read-text.js';
import { PAGE_BYTES, SampleReader, type Sample } from './sample.js';

/** The first that matches counts, so marks that may stand anywhere come last. */
const BINARY_FORMATS = [
  ...TAPE_AND_DISC_FORMATS,
  ...PROGRAM_FORMATS,
  ...ZIP_FORMATS,
  ...COMPOUND_FORMATS,
  ...ARCHIVE_FORMATS,
  ...IMAGE_FORMATS,
  ...DOCUMENT_FORMATS,
  ...SOUND_AND_VIDEO_FORMATS,
  ...FONT_FORMATS,
  LATE_PDF,
  ...CUT_AUDIO_FORMATS,
];

export const FORMATS = [...BINARY_FORMATS, ...TEXT_FORMATS];

const identified = new WeakMap<Sample, Promise<Format | undefined>>();

/** What a file is, by its content alone. Each sample is read once, however many rules ask. */
export function identify(sample: Sample): Promise<Format | undefined> {
  const format = identified.get(sample) ?? findFormat(new SampleReader(sample));
  identified.set(sample, format);
  return format;
}

/** Every format that a file with these first bytes can turn out to have. `undefined` is none. */
export function possibleFormats(firstBytes: Buffer): (Format | undefined)[] {
  const head = firstBytes.toString('latin1');
  const content: Content = { head, size: head.length, members: [], isPartial: true };
  const possible: Format[] = [];
  for (const format of BINARY_FORMATS) {
    const matches = format.mark.test(head, content);
    if (matches !== false) possible.push(format);
    if (matches) return possible;
  }
  return [...possible, ...TEXT_FORMATS, undefined];
}

async function findFormat(file: SampleReader): Promise<Format | undefined> {
  const bytes = await file.read(0, PAGE_BYTES);
  const content: Content = { head: bytes.toString('latin1'), size: file.size, members: [] };
  if (ZIP.test(content.head)) content.members = await listZipEntries(file);
  else if (COMPOUND_FILE.test(content.head)) content.members = await listCompoundStreams(file);
  else if (MOVIE.test(content.head, content)) content.members = await listMovieTracks(file);

  const binary = firstMatch(BINARY_FORMATS, content);
  if (binary) return binary;
  const text = readText(bytes);
  return text === undefined ? undefined : firstMatch(TEXT_FORMATS, { ...content, head: text });
}

const firstMatch = (formats: Format[], content: Content) =>
  formats.find(({ mark }) => mark.test(content.head, content));
