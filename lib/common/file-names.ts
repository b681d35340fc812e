const MAX_NAME_BYTES = 255;
const MAX_KEPT_EXTENSION_BYTES = 64;
const FIRST_NUMBER = ' (1)';
const INVISIBLE = /[\p{Bidi_Control}\uFEFF]/gu;
const FORBIDDEN = /[\p{Cc}\u2028\u2029<>:"|?*]/gu;
const NOT_ON_WINDOWS = /[\p{Cc}<>:"|?*]|[. ]$/u;
const WINDOWS_DEVICE = /^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)/i;

export const PATH_SEPARATOR = /[\\/]/;

/** The last segment of what a client sent, made safe on Linux, macOS and Windows. */
export function cleanFileName(sent: string): string {
  return cleanSegment(sent.split(PATH_SEPARATOR).at(-1) ?? '') || 'unnamed';
}

/** The safe segments of a path. `.`, `..` and a drive letter are left out. */
export function cleanPath(sent: string): string[] {
  const segments = sent.replace(/^[a-z]:(?=[\\/])/i, '').split(PATH_SEPARATOR);
  return segments.map(cleanSegment).filter(Boolean);
}

/** A relative folder that Windows can hold. Only the segments that it could not are cleaned. */
export function fitForWindows(dir: string): string {
  const fit = (segment: string) =>
    segment !== '.' && (NOT_ON_WINDOWS.test(segment) || WINDOWS_DEVICE.test(segment))
      ? cleanSegment(segment) || '_'
      : segment;
  return dir.split(PATH_SEPARATOR).map(fit).join('/');
}

/** The same text for all the spellings that some disk takes for one name. */
export const foldName = (name: string) =>
  trimEnding(name).toLowerCase().toUpperCase().normalize('NFC');

/** Lower case, without the dot. `.exe` has one, because Windows runs it. */
export function extensionOf(name: string): string {
  const dot = name.lastIndexOf('.');
  return dot < 0 ? '' : name.slice(dot + 1).toLowerCase();
}

/** `report (2).pdf` for 2; the name itself for 0. */
export function numberedName(name: string, number: number): string {
  if (number === 0) return name;
  const [stem, extension] = splitExtension(name);
  const ending = ` (${number})${extension}`;
  return cutToBytes(stem, MAX_NAME_BYTES - Buffer.byteLength(ending)) + ending;
}

function cleanSegment(segment: string): string {
  const visible = segment.toWellFormed().replace(INVISIBLE, '').replace(FORBIDDEN, '_');
  const name = shorten(trimEnding(visible.normalize('NFC')));
  return WINDOWS_DEVICE.test(name) ? shorten(`_${name}`) : name;
}

function shorten(name: string): string {
  if (Buffer.byteLength(name) <= MAX_NAME_BYTES) return name;
  const [stem, extension] = splitExtension(name);
  const room = MAX_NAME_BYTES - FIRST_NUMBER.length - Buffer.byteLength(extension);
  return trimEnding(cutToBytes(stem, room) + extension);
}

// A loop, because /[. ]+$/ takes quadratic time on a long run of dots.
function trimEnding(name: string): string {
  let end = name.length;
  while (name[end - 1] === '.' || name[end - 1] === ' ') end--;
  return name.slice(0, end);
}

function splitExtension(name: string): [stem: string, extension: string] {
  const extension = /(?<=.)(\.tar)?\.[^.]+$/i.exec(name)?.[0] ?? '';
  return extension && Buffer.byteLength(extension) <= MAX_KEPT_EXTENSION_BYTES
    ? [name.slice(0, -extension.length), extension]
    : [name, ''];
}

function cutToBytes(text: string, bytes: number): string {
  // encodeInto stops before a character that does not fit.
  return text.slice(0, new TextEncoder().encodeInto(text, new Uint8Array(bytes)).read);
}
