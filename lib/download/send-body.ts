import { type OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { markSpent } from '../common/spent-chunks.js';
import type { Report } from '../common/upload-error.js';
import { EXPOSED_HEADERS } from './download-headers.js';

export interface Transfer {
  status: number;
  headers: OutgoingHttpHeaders;
  /** Not called for HEAD. */
  body?(): AsyncIterable<Buffer> | Iterable<Buffer>;
  /** Runs once every byte has been handed to the connection. */
  onComplete?(): Promise<unknown>;
}

/**
 * A failure before the first byte is thrown, with the response untouched. A later one breaks the
 * connection, so that the client cannot take a part for the whole.
 */
export async function sendBody(res: ServerResponse, transfer: Transfer, report: Report) {
  const begin = () => {
    if (res.headersSent) return;
    res.appendHeader('Access-Control-Expose-Headers', EXPOSED_HEADERS);
    res.writeHead(transfer.status, transfer.headers);
  };
  const body = res.req.method === 'HEAD' ? undefined : transfer.body?.();
  try {
    for await (const chunk of body ?? []) {
      if (res.destroyed) return;
      begin();
      if (res.write(chunk)) continue;
      if (!(await drained(res))) return;
      // Middleware that wraps `write` may have kept the chunk.
      if (res.write === ServerResponse.prototype.write) markSpent(chunk);
    }
  } catch (error) {
    if (res.destroyed) return;
    if (!res.headersSent) throw error;
    report('A download failed midway', error);
    return breakConnection(res);
  }
  begin();
  if (body)
    await transfer.onComplete?.().catch((error) => report('Ending a download failed', error));
  res.end();
}

function drained(res: ServerResponse): Promise<boolean> {
  return new Promise((resolve) => {
    const settle = () => {
      res.off('drain', settle).off('close', settle);
      resolve(!res.destroyed);
    };
    res.on('drain', settle).on('close', settle);
  });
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
