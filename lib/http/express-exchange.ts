import type { Request, Response } from 'express';
import { Exchange } from './exchange.js';
import { PLAIN_TEXT } from './replies.js';

type Trust = (address: string | undefined, hop: number) => boolean;

export function expressExchange(res: Response): Exchange {
  const { req } = res;
  const url = req.originalUrl ?? req.url;
  return Exchange.of({ req, res, appRequest: req, url, origin: () => expressOrigin(req) });
}

/** Follows the `trust proxy` setting. */
export function expressOrigin(req: Request): string {
  // Express 4, known by `req.param`, has a `host` without the port. NodeAdapter has none.
  const host = 'param' in req ? undefined : req.host;
  return `${req.protocol}://${host ?? trustedHostOf(req)}`;
}

function trustedHostOf({ app, headers, socket }: Request): string | undefined {
  const isTrusted = (app.get('trust proxy fn') as Trust | undefined)?.(socket.remoteAddress, 0);
  const forwarded =
    isTrusted &&
    String(headers['x-forwarded-host'] ?? '')
      .split(',')[0]
      ?.trim();
  return forwarded || headers.host;
}

const SPARE_KEYS = [Symbol(), Symbol()];

/**
 * Express swaps the prototypes of a request and its response, after which V8 copies their layout
 * for each property that is added. Losing one that is not the newest makes them dictionaries.
 */
function makeCheapToExtend(res: Response): void {
  for (const object of [res, res.req]) {
    for (const key of SPARE_KEYS) Reflect.set(object, key, true);
    for (const key of SPARE_KEYS) Reflect.deleteProperty(object, key);
  }
}

/** Express sends a string as HTML, which would let a file name in a reply run as script. */
export function sendStringsAsText(res: Response): void {
  makeCheapToExtend(res);
  const { reply } = expressExchange(res);
  const send = res.send.bind(res);
  const render = res.render.bind(res) as (...args: unknown[]) => void;
  const defaultType = (type: string) => {
    if (!res.hasHeader('Content-Type')) res.setHeader('Content-Type', type);
  };
  res.send = (body?: unknown) => {
    if (typeof body === 'string') defaultType(PLAIN_TEXT);
    return send(body);
  };
  res.render = (...args: unknown[]) => {
    if (reply.isClosed) return;
    defaultType('text/html; charset=utf-8');
    render(...args);
  };
}
