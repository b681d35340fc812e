import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerResponse } from 'node:http2';
import type { AbstractHttpAdapter } from '@nestjs/core';
import type { Exchange } from '../../http/exchange.js';

type RawResponse = ServerResponse | Http2ServerResponse;

/** Whatever `@Res()` gave. */
export type AppResponse = RawResponse | { raw: RawResponse };

/** Where a request arrived, for building links. */
export interface Address {
  origin: string;
  /** Where the app is mounted in another. */
  base: string;
  /** Below `base`, with the query. */
  url: string;
  params: Partial<Record<string, string | string[]>>;
}

/** What must happen before the app's middleware, its router and its body parsers. */
export interface EarlyWork {
  uploadHandlers: { handler: object; seesRequest: boolean }[];
  /** The compress POST can be larger than the app's body parser allows. */
  compress?: {
    handler: object;
    isPost(req: IncomingMessage): boolean;
    readForm(exchange: Exchange): Promise<void>;
  };
  /** Sends a tus request to its endpoint's handler, and says whether it did. Absent without tus. */
  reroute?: (req: IncomingMessage, res: ServerResponse) => boolean;
}

/** All that differs between Nest's HTTP adapters. */
export interface Adapter<Req = unknown, Res = unknown> {
  install(host: AbstractHttpAdapter, work: EarlyWork): void;
  /** Puts on our handlers what `install` looks for in their routes. It runs before those are registered. */
  markRoutes?(work: EarlyWork): Promise<void>;
  unwrap(req: Req): IncomingMessage;
  exchangeOf(res: Res): Exchange;
  addressOf(req: Req): Address;
  /** Readies the response for an upload handler. */
  prepare?(res: Res): void;
  /** Sends an object as plain text instead of JSON, whenever `toText` gives some. */
  replaceJson(res: Res, toText: (body: unknown) => string | undefined): void;
}
