/* eslint-disable no-control-regex -- these match bytes */
import { MiB } from '../../common/sizes.js';
import type { Sample } from './sample.js';

const SERVER_TAGS = [
  /<\?(php|[=$\s]|(echo|print|include|require|eval)\b|\w{1,40}\()/i,
  /<script\s[^<>]{0,200}language\s*=\s*["']?php/i,
  /\srunat\s*=\s*["']?server/i,
  /<jsp:|java\.sun\.com\/JSP\/Page/,
  /<!--#(exec|include)\s/i,
];
const LONGEST_TAG = 256;

/** How the first line of a shell, batch, Python, Perl or JavaScript program often reads. */
const FIRST_STATEMENTS = [
  /^@echo\s+o(n|ff)\b/i,
  /^(export )?[A-Z][A-Z_\d]+=[^\s,;]+$/,
  /^set -[a-z]+\b/,
  /^(import [a-z_][\w.]*|from [\w.]+ import .+|use strict;|["']use strict["'];?)$/,
  /^(const|let|var) \w+ = /,
];

// In ISO-2022-JP and -KR, katakana and Hangul are written with `<`, `?`, `%` and `>`.
const ISO_2022_RUN = /\x1B\$[@B][!-~]*|\x0E[!-~]+(?=\x0F|$)/g;

export function isScript(text: string): boolean {
  if (/^\s*#!/.test(text) || hasServerCode(text)) return true;
  if (/^\s*<script/i.test(text)) return !/<(table|body)/i.test(text);
  const firstLine = /^[^#\s].*/m.exec(text)?.[0].trimEnd() ?? '';
  return FIRST_STATEMENTS.some((statement) => statement.test(firstLine));
}

/** PHP, JSP and ASP run wherever in a page they stand, so all of the file is read. */
export async function holdsServerCode(sample: Sample): Promise<boolean> {
  let carried = '';
  for (let start = 0; start < sample.size; start += MiB) {
    const bytes = await sample.read(start, Math.min(MiB, sample.size - start));
    // Without its zeros, ASCII in UTF-16 or UTF-32 is plain ASCII.
    const text = (carried + bytes.toString('latin1').replaceAll('\0', '')).replace(
      ISO_2022_RUN,
      '',
    );
    if (hasServerCode(text)) return true;
    carried = (text.includes('<%') ? '<% ' : '') + text.slice(-LONGEST_TAG);
  }
  return false;
}

function hasServerCode(raw: string): boolean {
  const text = raw.replace(ISO_2022_RUN, '');
  const opening = text.indexOf('<%');
  if (opening >= 0 && text.includes('%>', opening + 2)) return true;
  return SERVER_TAGS.some((tag) => tag.test(text));
}
