import { UploadError } from '../common/upload-error.js';
import type { Exchange } from '../http/exchange.js';
import { parseHttpDate } from './http-date.js';

/** What tells one version of a download from another, as its headers give it. */
export interface Validators {
  etag?: string;
  'last-modified'?: string;
}

const ENTITY_TAG = /(?:W\/)?"[^"]*"/g;
const HEADERS = ['if-match', 'if-unmodified-since', 'if-none-match', 'if-modified-since'];

export const hasPreconditions = ({ req }: Exchange) => HEADERS.some((name) => name in req.headers);

/**
 * Steps 1 to 4 of RFC 9110, 13.2.2, for something that exists. Throws the 412, and says whether
 * the client's copy is current.
 */
export function checkPreconditions(
  { method, req: { headers }, replyHeaders }: Exchange,
  own: Validators = {},
): 'send' | 'not modified' {
  // A stream or a zip has none of its own, but the app may have set some on the response.
  const current = { ...(replyHeaders as Validators), ...own };
  const { 'if-match': ifMatch, 'if-none-match': ifNoneMatch } = headers;
  const isRead = method === 'GET' || method === 'HEAD';

  if (ifMatch !== undefined) {
    if (!lists(ifMatch, current, matchesStrongly)) throw failed('If-Match');
  } else if (hasChangedSince(headers['if-unmodified-since'], current) === true) {
    throw failed('If-Unmodified-Since');
  }

  if (ifNoneMatch !== undefined) {
    if (!lists(ifNoneMatch, current, matchesWeakly)) return 'send';
    if (!isRead) throw failed('If-None-Match');
    return 'not modified';
  }
  const isUnchanged = isRead && hasChangedSince(headers['if-modified-since'], current) === false;
  return isUnchanged ? 'not modified' : 'send';
}

/** Step 5: a range is due only of the very version that the client has a part of. */
export function passesIfRange({ req }: Exchange, current: Validators): boolean {
  const ifRange = req.headers['if-range'] as string | undefined;
  return !ifRange || matchesStrongly(ifRange, current.etag) || ifRange === current['last-modified'];
}

type Comparison = (given: string, etag: string | undefined) => boolean;

const opaque = (tag: string) => tag.replace(/^W\//, '');
const matchesStrongly: Comparison = (given, etag) => given === etag && !given.startsWith('W/');
const matchesWeakly: Comparison = (given, etag) => !!etag && opaque(given) === opaque(etag);

function lists(header: string, { etag }: Validators, matches: Comparison): boolean {
  // The list is not split at commas, since a tag can hold one.
  return header === '*' || (header.match(ENTITY_TAG) ?? []).some((tag) => matches(tag, etag));
}

/** `undefined` unless both dates are valid: the header is then ignored. */
function hasChangedSince(header: string | undefined, current: Validators) {
  const [since, modified] = [parseHttpDate(header), parseHttpDate(current['last-modified'])];
  return since === undefined || modified === undefined ? undefined : modified > since;
}

const failed = (header: string) =>
  new UploadError('PRECONDITION_FAILED', `The file does not meet the request's ${header}.`);
