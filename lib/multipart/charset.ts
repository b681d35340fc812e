import { isAscii, isUtf8 } from 'node:buffer';
import iconv from 'iconv-lite';
import { UploadError } from '../common/upload-error.js';

const UTF8 = /^utf-?8$/i;
const SEVEN_BIT_OR_WIDE = /^utf-?(7|16|32)|^ucs|2022/i;
// Browsers write these labels, but use the Windows supersets.
const WINDOWS_CHARSETS: [RegExp, string][] = [
  [/^(iso-?8859-1|latin1|(us-)?ascii)$/i, 'windows-1252'],
  [/^(x-)?(ms|windows-?)949$/i, 'cp949'],
  [/^(gbk|gb2312|x-gbk)$/i, 'gb18030'],
];

const codecOf = (charset: string) =>
  WINDOWS_CHARSETS.find(([label]) => label.test(charset))?.[1] ?? charset;

export const isKnownCharset = (charset: string): boolean => iconv.encodingExists(codecOf(charset));

/** Decodes with the first charset that fits the bytes, and refuses to guess beyond them. */
export function decodeText(bytes: Buffer, charsets: string[], subject: string): string {
  const text = tryDecoding(bytes, charsets);
  if (text !== undefined) return text;
  const labels = charsets.map((charset) => (UTF8.test(charset) ? 'UTF-8' : charset.toUpperCase()));
  const tried = [...new Set(labels)].join(' or ');
  const advice = "Send UTF-8, or set the server's charset option to the page's.";
  throw new UploadError('CHARSET_MISMATCH', `${subject} is not valid ${tried}. ${advice}`);
}

export function tryDecoding(bytes: Buffer, charsets: string[]): string | undefined {
  if (!SEVEN_BIT_OR_WIDE.test(charsets[0] ?? '') && isPlainlyUtf8(bytes)) return bytes.toString();
  for (const charset of charsets) {
    if (UTF8.test(charset)) {
      if (isUtf8(bytes)) return bytes.toString();
    } else if (isKnownCharset(charset)) {
      const text = iconv.decode(bytes, codecOf(charset));
      if (!text.includes('\uFFFD')) return text;
    }
  }
  return undefined;
}

/**
 * FormData sends UTF-8 from any page, and some clients label it Latin-1. Legacy text can be valid
 * UTF-8 by chance (책 reads as å), but hardly ever with a sequence of three bytes in it.
 */
function isPlainlyUtf8(bytes: Buffer): boolean {
  return isAscii(bytes) || (isUtf8(bytes) && bytes.some((byte) => byte >= 0xe0));
}
