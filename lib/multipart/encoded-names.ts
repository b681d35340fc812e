import { decodeText, tryDecoding } from './charset.js';

// The ways in which clients put a name that is not plain ASCII into a header.

const BROWSER_ESCAPES: Record<string, string> = { '%22': '"', '%0D': '\r', '%0A': '\n' };
const WORD = /=\?([\w.:-]+)(?:\*[\w-]*)?\?(?:B\?([a-z\d+/]*)={0,2}|Q\?([^?]*))\?=/gi;
const ADJACENT_WORDS = new RegExp(`${WORD.source}(?:\\s*${WORD.source})*`, 'gi');

/** Browsers escape these three characters and leave `%` itself alone, as in `50%off.pdf`. */
export function decodeBrowserEscapes(name: string): string {
  return name.replace(/%22|%0D|%0A/g, (escape) => BROWSER_ESCAPES[escape] ?? escape);
}

/** Gives `undefined` for a name that cannot have been percent-encoded as a whole. */
export function decodePercents(name: string): string | undefined {
  try {
    return decodeURIComponent(name);
  } catch {
    return undefined;
  }
}

/** RFC 2047, as .NET sends it: `=?utf-8?B?7ZWc?=`. What only looks like such a word stays. */
export function decodeWords(name: string): string {
  return name.replace(ADJACENT_WORDS, (words) => {
    // Encoders cut words in mid-character, so neighbours in one charset are decoded together.
    const runs: { charset: string; bytes: Buffer[] }[] = [];
    for (const [, label = '', base64, quoted = ''] of words.matchAll(WORD)) {
      const charset = label.toLowerCase();
      if (runs.at(-1)?.charset !== charset) runs.push({ charset, bytes: [] });
      const bytes = base64
        ? Buffer.from(base64, 'base64')
        : unescapeBytes(quoted.replaceAll('_', ' '), /=([0-9a-f]{2})/gi);
      runs.at(-1)?.bytes.push(bytes);
    }
    const texts = runs.map(({ charset, bytes }) => tryDecoding(Buffer.concat(bytes), [charset]));
    return texts.includes(undefined) ? words : texts.join('');
  });
}

/** RFC 2231 and 8187: `key*=UTF-8''%ED%95%9C`, or the same in pieces named `key*0*`, `key*1`… */
export function decodeExtended(parameters: Map<string, string>, key: string): string | undefined {
  const keys = parameters.get(`${key}*`) ? [`${key}*`] : keysOfPieces(parameters, key);
  if (keys.length === 0) return undefined;

  let charset = '';
  const pieces = keys.map((each, index) => {
    let piece = parameters.get(each) ?? '';
    if (!each.endsWith('*')) return Buffer.from(piece);
    const labelled = index === 0 && /^([^']*)'[^']*'(.*)$/s.exec(piece);
    if (labelled) [, charset = '', piece = ''] = labelled;
    return unescapeBytes(piece, /%([0-9a-f]{2})/gi);
  });
  return decodeText(Buffer.concat(pieces), [charset || 'utf-8'], `A ${key}* value`);
}

function keysOfPieces(parameters: Map<string, string>, key: string): string[] {
  const keys: string[] = [];
  for (;;) {
    const numbered = `${key}*${keys.length}`;
    const found = [`${numbered}*`, numbered].find((each) => parameters.has(each));
    if (!found) return keys;
    keys.push(found);
  }
}

function unescapeBytes(text: string, escape: RegExp): Buffer {
  const unescaped = Buffer.from(text)
    .toString('latin1')
    .replace(escape, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
  return Buffer.from(unescaped, 'latin1');
}
