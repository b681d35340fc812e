import type { IncomingHttpHeaders } from 'node:http';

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
