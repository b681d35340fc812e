import type { Exchange } from '../../http/exchange.js';

/** Ends with the headers, so that the app's timeout interceptor cannot cut a long download off. */
export function untilHeaders({ reply }: Exchange, send: () => Promise<void>): Promise<void> {
  return Promise.race([new Promise<void>((begun) => reply.onHead(begun)), send()]);
}
