import type { IncomingMessage } from 'node:http';
import { parseVindexes, readLargeForm } from '../../download/zip/vindexes.js';
import type { Exchange } from '../../http/exchange.js';
import { isPlainForm } from '../../http/media-type.js';
import { pathOf } from '../../http/urls.js';

// The compress POST is read ahead of Nest's body parser, which refuses a few thousand vindexes.

const failures = new WeakMap<Exchange, unknown>();

/** The route is known by the path's ending, since a prefix and a version can come before it. */
export function isCompressPost(req: IncomingMessage, route: string): boolean {
  if (req.method !== 'POST' || !isUnreadForm(req)) return false;
  const path = pathOf(req.url ?? '').replace(/\/$/, '');
  return path.toLowerCase().endsWith(`/${route.toLowerCase()}`);
}

/** A failure waits for the route, so that its reply has the app's CORS headers. */
export async function readCompressForm(exchange: Exchange): Promise<void> {
  try {
    exchange.appRequest.body = await readLargeForm(exchange.body);
  } catch (error) {
    failures.set(exchange, error);
    delete exchange.req.headers['content-type'];
    exchange.dismissBody();
  }
  // How body-parser 1 learns that there is nothing left to read.
  Object.assign(exchange.req, { _body: true });
}

export async function readVindexes(exchange: Exchange, most: number): Promise<string[]> {
  if (isUnreadForm(exchange.req)) await readCompressForm(exchange);
  if (failures.has(exchange)) throw failures.get(exchange);
  return parseVindexes(exchange.appRequest.body, most);
}

const isUnreadForm = (req: IncomingMessage) => isPlainForm(req.headers) && !req.readableDidRead;
