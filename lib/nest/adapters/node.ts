import type { NextFunction, Request, Response } from 'express';
import { expressExchange, expressOrigin } from '../../http/express-exchange.js';
import { PLAIN_TEXT } from '../../http/replies.js';
import type { Adapter } from './adapter.js';

/** NodeAdapter's request and response have the little of Express's that is used here. */
export const nodeAdapter: Adapter<Request, Response> = {
  install(host, { reroute, compress }) {
    if (!reroute && !compress) return;
    host.use((req: Request, res: Response, next: NextFunction) => {
      reroute?.(req, res);
      if (compress?.isPost(req)) void compress.readForm(expressExchange(res)).then(next);
      else next();
    });
  },

  unwrap: (req) => req,

  exchangeOf: expressExchange,

  addressOf: (req) => ({
    origin: expressOrigin(req),
    base: req.baseUrl,
    url: req.url,
    params: req.params,
  }),

  replaceJson(res, toText) {
    const json = res.json.bind(res);
    res.json = (body: unknown) => {
      const text = toText(body);
      return text === undefined ? json(body) : res.set('Content-Type', PLAIN_TEXT).send(text);
    };
  },
};
