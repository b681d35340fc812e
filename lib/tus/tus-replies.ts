import type { IncomingHttpHeaders } from 'node:http';
import type { Exchange } from '../http/exchange.js';
import { mediaTypeOf } from '../http/media-type.js';
import type { Reply } from '../http/replies.js';
import { BYTES_TYPE } from './tus-headers.js';
import { parseTusUrl } from './tus-url.js';

export const TUS_VERSION = '1.0.0';

const REQUEST_HEADERS = ['tus-resumable', 'upload-length', 'upload-defer-length', 'upload-concat'];
const EXPOSED_HEADERS = [
  'Location',
  'Upload-Offset',
  'Upload-Length',
  'Upload-Defer-Length',
  'Upload-Metadata',
  'Upload-Concat',
  'Upload-Expires',
  'Tus-Resumable',
  'Tus-Version',
  'Tus-Extension',
  'Tus-Max-Size',
  'Tus-Checksum-Algorithm',
];

export type TusHeaders = Record<string, string | number | undefined>;

const marked = new WeakSet<Exchange>();

/** Tells tus from the forms and other requests that the same route takes. */
export function isTusRequest({ method, url, req: { headers } }: Exchange): boolean {
  return method === 'OPTIONS' || parseTusUrl(url).key !== undefined || hasTusHeaders(headers);
}

export const hasTusHeaders = (headers: IncomingHttpHeaders) =>
  mediaTypeOf(headers) === BYTES_TYPE || REQUEST_HEADERS.some((name) => name in headers);

/** For clients that can send only POST. */
export function tusMethodOf({ method, req }: Exchange): string {
  const override = method === 'POST' && req.headers['x-http-method-override'];
  return override ? String(override).toUpperCase() : method;
}

/** Makes the reply one of tus, whoever sends it: we, the handler, a guard or a filter. */
export function markAsTus(exchange: Exchange): void {
  if (marked.has(exchange)) return;
  marked.add(exchange);
  const { reply } = exchange;
  reply.expose(EXPOSED_HEADERS);
  exchange.outcome.forbidFalseSuccess();
  addHeaders(exchange, { 'Tus-Resumable': TUS_VERSION, 'Cache-Control': 'no-store' });
  // After any other failure of a HEAD, the clients start again at byte 0.
  if (tusMethodOf(exchange) === 'HEAD')
    reply.shape(({ status }) => (isTransient(status) ? 423 : status));
}

/** The clients retry 409 and 423, with the whole file once it is dropped. A final refusal gets 422. */
export function stopRetries({ reply }: Exchange, isFinal = () => true): void {
  reply.shape(({ status }) => ([409, 423].includes(status) && isFinal() ? 422 : status));
}

/** For a reply that others will send, as the app's filters do for an error. */
export function addHeaders(exchange: Exchange, headers: TusHeaders): void {
  exchange.reply.onHead(() => setHeaders(exchange, headers));
}

/** Sets those that have a value. */
export function setHeaders({ res }: Exchange, headers: TusHeaders): void {
  for (const [name, value] of Object.entries(stated(headers))) res.setHeader(name, value);
}

export function emptyReply(status: number, headers: TusHeaders = {}): Reply {
  return { status, headers: stated(headers), body: Buffer.alloc(0) };
}

function stated(headers: TusHeaders): Record<string, string> {
  const entries = Object.entries(headers).filter(([, value]) => value !== undefined);
  return Object.fromEntries(entries.map(([name, value]) => [name, String(value)]));
}

const isTransient = (status: number) => status >= 500 || [408, 409, 429].includes(status);
