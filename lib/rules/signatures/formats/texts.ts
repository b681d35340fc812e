import { isScript } from '../scripts.js';
import { all, format, not, type Format, type Mark } from './format.js';

const PROLOG = /^(?:\s+|<\?[^]*?\?>|<!--[^]*?-->|<!DOCTYPE[^>[]*(?:\[[^]*?\]\s*)?>)*/i;
/** Without declarations of its own, whose text could be mistaken for the root. */
const PLAIN_PROLOG = /^(?:\s+|<\?[^]*?\?>|<!--[^]*?-->|<!DOCTYPE(?:[^>["']|"[^"]*"|'[^']*')*>)*/i;
const SVG_ELEMENT = /<([\w.-]+:)?svg[\s/>]/i;

const afterProlog = (text: string) => text.replace(PROLOG, '');

const root = (name: string): Mark => {
  const element = new RegExp(`^<([\\w.-]+:)?(${name})[\\s/>]`, 'i');
  return { test: (text) => element.test(afterProlog(text)) };
};

/** A prolog can be written to hide the root, or to push it out of the head. */
const HIDDEN_SVG: Mark = {
  test(text, { size }) {
    if (!/^\s*<(\?xml|!)/i.test(text)) return false;
    const plainRoot = /^<[^\s!?/>]+[\s/>]/.exec(text.replace(PLAIN_PROLOG, ''))?.[0];
    if (plainRoot) return SVG_ELEMENT.test(plainRoot);
    return SVG_ELEMENT.test(text) || (size > text.length && /^(<[!?]|$)/.test(afterProlog(text)));
  },
};

const SVG = format('svg', root('svg'));
export const SUSPECTED_SVG = format('svg', all(not(root('html')), HIDDEN_SVG));
export const SCRIPT = format('script', { test: isScript });

export const HTML = format(
  'html',
  root('html|head|body|meta|title|style|table|div|p'),
  'doc xls xlt',
);

/** What a browser may take for a page. */
export const MARKUP_FORMATS: Format[] = [
  HTML,
  format('xml', /^\s*<\?xml/, 'doc xls xlt'),
  format('txt', /^\s*<\/?[a-z!]/i, 'doc xls xlt'),
];

/** Text that anyone can type. Sites export it under Office's names, and Office opens it. */
export const FREE_TEXT_FORMATS: Format[] = [
  ...MARKUP_FORMATS,
  // A table has at least the end of a row or of a cell.
  format('txt', /[\t,;|\r\n]|<\/?[a-z!]/i, 'doc xls xlt'),
  format('txt', /^/, 'doc'),
];

export const TEXT_FORMATS: Format[] = [
  SVG,
  // A word processor's own file may be about PHP.
  format('rtf', /^\s*\{\\rtf[^<]*\{\\fonttbl/, 'doc'),
  SCRIPT,
  SUSPECTED_SVG,
  format('rtf', /^\s*\{\\rtf/, 'doc'),
  format('hml', root('HWPML'), 'hwp hwt'),
  format('fb2', root('FictionBook')),
  format('dxf', /^\s*(999 *\r?\n.*\r?\n *)*0 *[\r\n]+ *SECTION/),
  format('step stp ifc', /^\s*ISO-10303-21 *;/),
  format('iges igs', /^.{72}S[ 0]{6}1/),
  ...FREE_TEXT_FORMATS,
];
