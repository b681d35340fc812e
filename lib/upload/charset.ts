import { isAscii, isUtf8 } from 'node:buffer';
import iconv from 'iconv-lite';
import { UploadError } from '../common/upload-error.js';

const UTF8 = /^utf-?8$/i;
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
  if (isAscii(bytes) && !/^utf-?(16|32)|^ucs|2022/i.test(charsets[0] ?? ''))
    return bytes.toString();
  for (const charset of charsets) {
    if (UTF8.test(charset)) {
      if (isUtf8(bytes)) return bytes.toString();
    } else if (isKnownCharset(charset)) {
      const text = iconv.decode(bytes, codecOf(charset));
      if (!text.includes('\uFFFD')) return text;
    }
  }
  const tried = [...new Set(charsets)].join(' or ');
  const advice = "Send UTF-8, or set the server's charset option to the page's.";
  throw new UploadError('CHARSET_MISMATCH', `${subject} is not valid ${tried}. ${advice}`);
}
