import type { OutgoingHttpHeaders } from 'node:http';
import { ReadBuffers } from '../common/read-buffers.js';
import type { Report } from '../common/upload-error.js';
import type { Exchange } from '../http/exchange.js';
import { EXPOSED_HEADERS } from './download-headers.js';

export interface Transfer {
  status: number;
  headers: OutgoingHttpHeaders;
  /** Not called for HEAD. A chunk goes back to `buffers` once it is sent. */
  body?(buffers: ReadBuffers): AsyncIterable<Buffer> | Iterable<Buffer>;
  /** Runs once every byte has been handed to the connection, before the reply ends. */
  onSent?(): Promise<unknown>;
  /** Runs after that, once the client has closed the connection: cleanly, or with bytes unread. */
  onArrival?(hasArrived: boolean): Promise<unknown>;
}

/**
 * A failure before the first byte is thrown, with the response untouched. A later one breaks the
 * connection, so that the client cannot take a part for the whole.
 */
export async function sendBody(exchange: Exchange, transfer: Transfer, report: Report) {
  const { reply, connection } = exchange;
  const buffers = new ReadBuffers();
  const body = exchange.method === 'HEAD' ? undefined : transfer.body?.(buffers);
  let hasBegun = false;
  const begin = () => {
    if (hasBegun) return;
    if (body && transfer.onArrival) connection.prepareForArrival();
    reply.expose([EXPOSED_HEADERS]);
    reply.beginTransfer(transfer.status, transfer.headers);
    hasBegun = true;
  };
  try {
    for await (const chunk of body ?? []) {
      if (connection.isGone) return;
      begin();
      await write(exchange, chunk, buffers);
      if (connection.isGone) return;
    }
    begin();
  } catch (error) {
    if (connection.isGone) return;
    if (!hasBegun) throw error;
    report('A download failed midway', error);
    return connection.break();
  }

  const failed = (error: unknown) => report('Ending a download failed', error);
  const arrival = body && transfer.onArrival && connection.arrival();
  if (body) await transfer.onSent?.().catch(failed);
  reply.endTransfer();
  arrival?.then((hasArrived) => transfer.onArrival?.(hasArrived)).catch(failed);
}

/** Waits until the connection can take more, or has closed. */
function write({ res, reply, connection }: Exchange, chunk: Buffer, buffers: ReadBuffers) {
  return new Promise<void>((resolve) => {
    const settle = () => {
      res.off('drain', settle);
      connection.events.off('close', settle);
      resolve();
    };
    // A serverless host only calls back, and some middleware only emits `drain`.
    const onFlushed = () => {
      if (reply.forgetsChunks) buffers.giveBack(chunk);
      settle();
    };
    res.on('drain', settle);
    connection.events.on('close', settle);
    if (res.write(chunk, onFlushed)) settle();
  });
}
