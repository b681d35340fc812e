import type { IncomingMessage, ServerResponse } from 'node:http';
import { MiB } from '../common/sizes.js';

export const PLAIN_TEXT = 'text/plain; charset=utf-8';

const LINGER_BYTES = 64 * MiB;
const LINGER_MS = 10_000;
const LAST_CHANCE_TO_READ_MS = 1000;

export interface Reply {
  status: number;
  headers: Record<string, string>;
  body: Buffer;
}

export function textReply(text: string, status = 200): Reply {
  return { status, headers: { 'content-type': PLAIN_TEXT }, body: Buffer.from(text) };
}

export function sendReply(res: ServerResponse, { status, headers, body }: Reply): void {
  res.writeHead(status, { ...headers, 'content-length': body.length }).end(body);
}

/** Sends a reply that nothing in the app can later wrap, replace or trip over. */
export function sendFinalReply(res: ServerResponse, reply: Reply): void {
  if (!res.headersSent) sendReply(res, reply);
  const ignore = () => res;
  const methods = [
    'setHeader',
    'appendHeader',
    'removeHeader',
    'writeHead',
    'end',
    'status',
    'render',
  ];
  Object.assign(res, Object.fromEntries(methods.map((name) => [name, ignore])), {
    write: () => true,
  });
}

/** Replaces any 2xx that is about to be sent. X5 stalls on all but 200, and trusts any 200. */
export function replaceSuccessStatus(res: ServerResponse, replacement: number): void {
  const writeHead = res.writeHead.bind(res) as (...args: unknown[]) => ServerResponse;
  res.writeHead = (status: number, ...rest: unknown[]) =>
    writeHead(status < 300 ? replacement : status, ...rest);
}

/** `*\/*` does not count: that is what X5 sends, and it shows only text. */
export function asksForJson(req: IncomingMessage & { accepts(types: string[]): unknown }): boolean {
  return req.accepts(['text/plain', 'application/json']) === 'application/json';
}

/**
 * Closing a socket with unread data resets it, and the client loses our reply. So the rest of a
 * refused body is read and dropped, but only so far.
 */
export function dismissBody(req: IncomingMessage, res: ServerResponse): void {
  const { socket } = req;
  if (req.complete || socket.destroyed) return void req.resume();

  if (!res.headersSent) res.setHeader('Connection', 'close');
  // Node calls this once the reply is out, which would be too early.
  const closeAfterReply = socket.destroySoon.bind(socket);
  let replied = false;
  socket.destroySoon = () => {
    replied = true;
    if (req.complete) closeAfterReply();
  };

  const destroyAfter = (ms: number) => setTimeout(() => socket.destroy(), ms).unref();
  const deadline = destroyAfter(LINGER_MS);
  socket.once('close', () => clearTimeout(deadline));
  req.once('end', () => (replied ? closeAfterReply() : clearTimeout(deadline)));
  let dropped = 0;
  req.on('data', (chunk: Buffer) => {
    dropped += chunk.length;
    if (dropped <= LINGER_BYTES) return;
    req.pause();
    destroyAfter(LAST_CHANCE_TO_READ_MS);
  });
  req.resume();
}
