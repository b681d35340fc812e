import { IncomingMessage } from 'node:http';
import { Socket } from 'node:net';
import { Readable } from 'node:stream';

const WATCHABLE_METHODS = ['push', 'read', 'emit', 'on'] as const;

/**
 * Call it just before listening to a body. Gives a test of whether that listener is the only one
 * to see a chunk: middleware that listens too, or wraps the stream, may keep it.
 */
export function privacyOf(body: Readable): () => boolean {
  const isFromSocket = body instanceof IncomingMessage && body.socket instanceof Socket;
  const wasUntouched = isFromSocket && !body.readableDidRead && body.listenerCount('data') === 0;
  return () =>
    wasUntouched &&
    body.listenerCount('data') === 1 &&
    body.listenerCount('readable') === 0 &&
    WATCHABLE_METHODS.every((name) => body[name] === Readable.prototype[name]);
}
