import { pathOf } from '../http/urls.js';

export const KEY_PARAMETER = 'dextTusKey';

const SEGMENT = 'dext-tus';
const UPLOAD_PATH = new RegExp(`/${SEGMENT}/([\\w-]+)$`);

/** The endpoint's or an upload's URL, in its parts. */
export interface TusUrl {
  /** The endpoint's path, with no slash at its end. */
  endpoint: string;
  /** Only in an upload's URL. */
  key?: string;
  /** With its `?`, or empty. */
  query: string;
}

export function parseTusUrl(url: string): TusUrl {
  const path = pathOf(url).replace(/\/$/, '');
  const query = /\?.*/s.exec(url)?.[0] ?? '';
  const match = UPLOAD_PATH.exec(path);
  return { endpoint: path.slice(0, match?.index), key: match?.[1], query };
}

export function formatTusUrl({ endpoint, key, query }: TusUrl): string {
  return (key ? `${endpoint}/${SEGMENT}/${key}` : endpoint || '/') + query;
}

/** An upload's URL as it is, and for an endpoint's the URL of an upload with this key. */
export function tusUploadUrlOf(url: string, key: string): string {
  const parts = parseTusUrl(url);
  return formatTusUrl({ ...parts, key: parts.key ?? key });
}

/** The route of the uploads under an endpoint's route. */
export const tusUploadRouteOf = (path: string) =>
  `${path.replace(/\/$/, '')}/${SEGMENT}/:${KEY_PARAMETER}`;

/** The endpoint's path and query for an upload's, and `undefined` for any other URL. */
export function tusEndpointOf(url: string): string | undefined {
  const { key, ...endpoint } = parseTusUrl(url);
  return key && formatTusUrl(endpoint);
}
