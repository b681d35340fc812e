/* eslint-disable no-control-regex -- these match bytes */
import iconv from 'iconv-lite';

const BYTE_ORDER_MARKS: [mark: RegExp, charset: string][] = [
  [/^\xEF\xBB\xBF/, 'utf-8'],
  [/^\xFF\xFE\0\0/, 'utf-32le'],
  [/^\0\0\xFE\xFF/, 'utf-32be'],
  [/^\xFF\xFE/, 'utf-16le'],
  [/^\xFE\xFF/, 'utf-16be'],
];
// Without the marks of a file's end, of terminals and of records, which text does have.
const UNPRINTABLE = /[\0-\x08\x0E-\x19\p{Cs}]/gu;
// ISO-2022-KR and -CN announce a second character set, and then shift to it and back.
const SECOND_CHARSET = /\x1B\$\)[ACEG]/;
const SHIFTS = /[\x0E\x0F]/g;
const ASCII = /[\t\n\r -~]/g;

/** The head of a file as text, if it is text. A legacy code page is read as Latin-1. */
export function readText(head: Buffer): string | undefined {
  const bytes = head.toString('latin1');
  const marked = BYTE_ORDER_MARKS.find(([mark]) => mark.test(bytes))?.[1];
  if (marked) return printable(iconv.decode(head, marked).replace(/^\uFEFF+/, ''));
  return printable(bytes) ?? unmarkedUtf16(head, 'utf-16le') ?? unmarkedUtf16(head, 'utf-16be');
}

/** Exports have a stray control character here and there, or zeros after their end. */
function printable(text: string): string | undefined {
  let end = text.length;
  while (text[end - 1] === '\0') end--;
  const content = text.slice(0, end);
  if (end === 0 && text.length > 0) return undefined;
  const shifts = SECOND_CHARSET.test(content) ? count(content, SHIFTS) : 0;
  const strays = count(content, UNPRINTABLE) - shifts;
  return strays <= Math.min(content.length / 20, 1 + content.length / 100) ? content : undefined;
}

/** Most pairs of bytes are some character, but real text has spaces, digits and line ends. */
function unmarkedUtf16(head: Buffer, charset: string): string | undefined {
  const text = iconv.decode(head, charset);
  return count(text, ASCII) > text.length / 10 ? printable(text) : undefined;
}

const count = (text: string, characters: RegExp) =>
  text.length - text.replace(characters, '').length;
