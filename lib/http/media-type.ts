import type { IncomingHttpHeaders } from 'node:http';

const URL_ENCODED = 'application/x-www-form-urlencoded';

/** The request's type in lower case, without its parameters. Empty if it states none. */
export function mediaTypeOf(headers: IncomingHttpHeaders): string {
  return (headers['content-type'] ?? '').split(';', 1).join().trim().toLowerCase();
}

/** The bodies that every framework parses by itself. */
export const isParsedType = (type: string) => type === URL_ENCODED || /[/+]json$/.test(type);

export const isPlainForm = (headers: IncomingHttpHeaders) =>
  mediaTypeOf(headers) === URL_ENCODED && !headers['content-encoding'];

export interface MediaType {
  /** In lower case, and not always well-formed. */
  type: string;
  boundary: string | undefined;
  charset: string | undefined;
}

// Hand-written clients leave `=` and spaces in a boundary unquoted, and part parameters by commas.
const PARAMETER = /[;,\s]([\w-]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|((?:[^;,]|,(?!\s|[\w-]+[=/]))*))/g;

/** True however odd the rest of the header is, so that such a body is read or refused. */
export function isMultipart(headers: IncomingHttpHeaders): boolean {
  return /^[\s"']*multipart\b/i.test(headers['content-type'] ?? '');
}

/** Reads the Content-Type of a request or of a part. It refuses nothing. */
export function parseMediaType(header = ''): MediaType {
  const parameters = new Map<string, string>();
  for (const [, name = '', quoted, bare = ''] of header.matchAll(PARAMETER)) {
    const key = name.toLowerCase();
    if (!parameters.get(key)) parameters.set(key, quoted?.replace(/\\(.)/g, '$1') ?? bare.trim());
  }
  return {
    type: /[^;,\s]*/.exec(header.trimStart())?.[0].toLowerCase() ?? '',
    boundary: parameters.get('boundary') || undefined,
    charset: /[\w:.-]+/.exec(parameters.get('charset') ?? '')?.[0],
  };
}
