import type { Exchange } from '../http/exchange.js';

/** X5 stalls on every 2xx but 200, and takes any 200 for a stored file. */
export function replyAsX5Needs({ reply, outcome }: Exchange, isFromX5: () => boolean): void {
  outcome.forbidFalseSuccess(isFromX5);
  reply.shape(({ status }) => (status < 300 && isFromX5() ? 200 : status));
}
