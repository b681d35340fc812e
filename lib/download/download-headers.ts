import contentDisposition from 'content-disposition';
import { PATH_SEPARATOR } from '../common/file-names.js';

// Browsers run no script from these, and some refuse to show them in a sandbox.
const PASSIVE_TYPE =
  /^(application\/pdf|image\/(png|jpeg|gif|webp|avif|bmp)|(audio|video)\/[\w.-]+)(;[^,]*)?$/i;

export const isPassive = (type: string) => PASSIVE_TYPE.test(type);

export function presentationHeaders(name: string, type: string, inline: boolean) {
  return {
    'Content-Type': type,
    'Content-Disposition': disposition(name, inline),
    'X-Content-Type-Options': 'nosniff',
    ...(isPassive(type) ? {} : { 'Content-Security-Policy': 'sandbox' }),
  };
}

/** `no-transform` stops compression middleware from dropping the length that X5 relies on. */
export const cacheControl = (cache: boolean) =>
  `${cache ? 'private, no-cache' : 'no-store'}, no-transform`;

/** Compression would change the bytes that a range counts, and that a strong ETag stands for. */
export const withNoTransform = (caching: string) =>
  /(^|,)\s*no-transform\s*(,|$)/i.test(caching) ? caching : `${caching}, no-transform`;

/** A link is its own permission, so a page of any origin may show it. Helmet's default forbids that. */
export const LINK_POLICY = ['Cross-Origin-Resource-Policy', 'cross-origin'] as const;

export const EXPOSED_HEADERS = 'Accept-Ranges, Content-Range, Content-Disposition, ETag';

export function downloadName(given: string): string {
  const lastSegment = given.split(PATH_SEPARATOR).at(-1) || 'download';
  return lastSegment
    .toWellFormed()
    .replace(/[\p{Cc}\p{Bidi_Control}]/gu, '_')
    .normalize('NFC');
}

function disposition(given: string, inline: boolean): string {
  const name = downloadName(given);
  return contentDisposition(name, {
    type: inline ? 'inline' : 'attachment',
    fallback: toAscii(name),
  });
}

function toAscii(name: string): string {
  const ascii = name
    .normalize('NFKD')
    .replace(/\p{M}/gu, '')
    .replace(/[^ -~]+|["%/\\]/g, '_');
  // A name all in Korean would otherwise read `_.pdf`.
  return ascii === name ? name : ascii.replace(/^[_ ]+(?=(\.[^.]*)?$)/, 'download');
}
