import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Readable } from 'node:stream';
import type { AppRequest } from '../common/app-request.js';
import { holdReply } from './hold-reply.js';
import type { Reply } from './replies.js';

/** What only the framework knows of a request. */
export interface RequestSource {
  req: IncomingMessage;
  res: ServerResponse;
  appRequest: AppRequest;
  /** The path and query as the client sent them. */
  url: string;
  /** `https://example.com`, by the app's trust in proxies. */
  origin(): string;
}

/** One request and its reply, whatever the framework. */
export class Exchange {
  readonly req: IncomingMessage;
  readonly res: ServerResponse;
  readonly appRequest: AppRequest;
  readonly url: string;
  /** Read the request's bytes from here: a serverless host may have taken them out of `req`. */
  readonly body: Readable;
  readonly reply = {
    /** Keeps the reply's end back until `beforeEnd`, which must not reject, has run. */
    hold: (recordsBody: boolean, beforeEnd: (reply: Reply) => Promise<void>) =>
      holdReply(this.res, recordsBody, beforeEnd),
  };

  constructor(private readonly source: RequestSource) {
    this.req = this.body = source.req;
    this.res = source.res;
    this.appRequest = source.appRequest;
    this.url = source.url;
  }

  get origin(): string {
    return this.source.origin();
  }

  get hasClientLeft(): boolean {
    return this.req.socket.destroyed;
  }
}
