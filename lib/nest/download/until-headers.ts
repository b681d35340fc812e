import type { Exchange } from '../../http/exchange.js';

const underWay = new WeakSet<Exchange>();

export const isSending = (exchange: Exchange) => underWay.has(exchange);

/** Ends with the headers, so that the app's timeout interceptor cannot cut a long download off. */
export function untilHeaders(exchange: Exchange, send: () => Promise<void>): Promise<void> {
  underWay.add(exchange);
  const begun = new Promise<void>((resolve) => exchange.reply.onHead(resolve));
  return Promise.race([begun, send().finally(() => underWay.delete(exchange))]);
}
