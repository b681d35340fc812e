import { type OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { markSpent } from '../common/spent-chunks.js';
import type { Report } from '../common/upload-error.js';
import { EXPOSED_HEADERS } from './download-headers.js';

/** Emitted on the response once its headers are written. */
export const TRANSFER_BEGUN = Symbol('transfer begun');

const ARRIVAL_WAIT_MS = 30_000;

export interface Transfer {
  status: number;
  headers: OutgoingHttpHeaders;
  /** Not called for HEAD. */
  body?(): AsyncIterable<Buffer> | Iterable<Buffer>;
  /** Runs once every byte has been handed to the connection, before the reply ends. */
  onSent?(): Promise<unknown>;
  /** Runs after that, once the client has closed the connection: cleanly, or with bytes unread. */
  onArrival?(hasArrived: boolean): Promise<unknown>;
}

/**
 * A failure before the first byte is thrown, with the response untouched. A later one breaks the
 * connection, so that the client cannot take a part for the whole.
 */
export async function sendBody(res: ServerResponse, transfer: Transfer, report: Report) {
  const body = res.req.method === 'HEAD' ? undefined : transfer.body?.();
  const end = res.end.bind(res);
  let hasBegun = false;
  const begin = () => {
    if (hasBegun) return;
    res.appendHeader('Access-Control-Expose-Headers', EXPOSED_HEADERS);
    if (body && transfer.onArrival) res.setHeader('Connection', 'close');
    res.writeHead(transfer.status, transfer.headers);
    hasBegun = true;
    // An exception filter that ends the reply, as after a timeout, would pass a part off as whole.
    res.end = () => (breakConnection(res), res);
    res.emit(TRANSFER_BEGUN);
  };
  try {
    for await (const chunk of body ?? []) {
      if (isGone(res)) return;
      begin();
      if (!(await write(res, chunk))) return;
    }
    begin();
  } catch (error) {
    if (isGone(res)) return;
    if (!hasBegun) throw error;
    report('A download failed midway', error);
    return breakConnection(res);
  }

  const failed = (error: unknown) => report('Ending a download failed', error);
  const arrival = body && transfer.onArrival && watchArrival(res);
  if (body) await transfer.onSent?.().catch(failed);
  res.end = end;
  res.end();
  arrival?.then((hasArrived) => transfer.onArrival?.(hasArrived)).catch(failed);
}

// A reply that waits behind another on its connection hears nothing of the connection's end.
const isGone = (res: ServerResponse) => res.destroyed || res.req.socket.destroyed;

/** Says whether the client is still there. */
async function write(res: ServerResponse, chunk: Buffer): Promise<boolean> {
  let isFlushed = false;
  if (res.write(chunk, () => (isFlushed = true))) return true;
  const { socket } = res.req;
  await new Promise<void>((resolve) => {
    const settle = () => {
      res.off('drain', settle);
      socket.off('close', settle);
      resolve();
    };
    res.on('drain', settle);
    socket.on('close', settle);
  });
  // `drain` alone does not mean flushed, and middleware that wraps `write` may keep the chunk.
  if (isFlushed && res.write === ServerResponse.prototype.write) markSpent(chunk);
  return !isGone(res);
}

/** The socket buffers hold megabytes. A client that leaves them unread resets the connection. */
function watchArrival({ req: { socket } }: ServerResponse): Promise<boolean> {
  if (socket.destroyed) return Promise.resolve(!socket.errored);
  // Node would close at once, and so never see that.
  socket.destroySoon = () => void socket.end();
  const timer = setTimeout(() => socket.destroy(), ARRIVAL_WAIT_MS).unref();
  return new Promise((resolve) =>
    socket.once('close', (hadError) => {
      clearTimeout(timer);
      resolve(!hadError);
    }),
  );
}

function breakConnection(res: ServerResponse): void {
  // Over HTTP/1.0, which nginx speaks by default, an orderly close would look like the end.
  try {
    if (!res.chunkedEncoding) res.socket?.resetAndDestroy();
  } catch {
    // Only plain TCP can be reset.
  }
  res.destroy();
}
