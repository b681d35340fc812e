import type { Exchange } from '../http/exchange.js';

/** Our client, from 0.4 on, tells itself by its boundary, which needs no CORS rule. */
const OWN_CLIENT = /;\s*boundary="?----dext-client-/;
const MARK = 'Dext-Reply';
const REDIRECTS = [301, 302, 303];
/** No browser follows this status. It is kept in a receipt as it is, with its `Location`. */
const UNFOLLOWED_REDIRECT = 300;

/** X5 stalls on every 2xx but 200, and takes any 200 for a stored file. */
export function replyAsX5Needs(exchange: Exchange, isFromX5: () => boolean): void {
  const { req, reply, outcome } = exchange;
  outcome.forbidFalseSuccess(isFromX5);
  reply.shape(({ status }) => (status < 300 && isFromX5() ? 200 : status));
  if (OWN_CLIENT.test(req.headers['content-type'] ?? '')) markReply(exchange);
}

/**
 * Lets our client tell this route's replies from a proxy's or a login page. A browser would follow
 * a handler's redirect and lose the mark, so the client gets it in a form that it follows itself.
 */
function markReply({ res, reply }: Exchange): void {
  reply.shape(({ status }) => {
    res.setHeader(MARK, '1');
    // Without this, a page of another origin cannot see whether it reaches us by HTTP/2.
    const origin = res.getHeader('Access-Control-Allow-Origin');
    if (origin && !res.hasHeader('Timing-Allow-Origin'))
      res.setHeader('Timing-Allow-Origin', origin);
    return REDIRECTS.includes(status) && res.hasHeader('Location') ? UNFOLLOWED_REDIRECT : status;
  });
  reply.expose([MARK, 'Location']);
}
