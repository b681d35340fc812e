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
