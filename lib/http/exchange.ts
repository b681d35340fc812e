import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { Readable } from 'node:stream';
import Negotiator from 'negotiator';
import type { AppRequest } from '../common/app-request.js';
import { type Connection, connectionOf } from './connection.js';
import { ReplyWrapper } from './reply-wrapper.js';
import { RequestOutcome } from './request-outcome.js';

/** What only the framework knows of a request. Under HTTP/2, Node imitates `req` and `res`. */
export interface RequestSource {
  req: IncomingMessage;
  res: ServerResponse;
  appRequest: AppRequest;
  /** The path and query before any router cut them. */
  url: string;
  /** `https://example.com`, by the app's trust in proxies. */
  origin(): string;
  /** What the app has set so far, if the framework keeps it apart from `res`. */
  replyHeaders?(): OutgoingHttpHeaders;
  /** We are about to answer on `res` in the framework's place. */
  takeOver?(): void;
}

// Our client asks by this for a refusal's code, without changing what the app's own replies are.
const FAILURES_AS_JSON = 'application/vnd.dext.failure';

const exchanges = new WeakMap<ServerResponse, Exchange>();
const asSent = new WeakMap<IncomingMessage, { method: string; url: string }>();

/** Keeps the method and URL of a request that is about to be routed as another. */
export function rememberAsSent(req: IncomingMessage, url: string): void {
  asSent.set(req, { method: req.method ?? '', url });
}

export const wasRerouted = (req: IncomingMessage) => asSent.has(req);

/** One request and its reply, whatever the framework. */
export class Exchange {
  readonly req: IncomingMessage;
  readonly res: ServerResponse;
  readonly appRequest: AppRequest;
  /** As the client sent it. */
  readonly method: string;
  /** The path and query, as the client sent them. */
  readonly url: string;
  readonly connection: Connection;
  readonly outcome: RequestOutcome;
  #reply?: ReplyWrapper;
  #body?: Readable;

  private constructor(private readonly source: RequestSource) {
    const { req, res } = source;
    this.req = req;
    this.res = res;
    this.appRequest = source.appRequest;
    this.method = asSent.get(req)?.method ?? req.method ?? '';
    this.url = asSent.get(req)?.url ?? source.url;
    this.connection = connectionOf(req, res);
    this.outcome = new RequestOutcome(res, this.connection);
  }

  /** A request has one exchange, however often it is asked for. */
  static of(source: RequestSource): Exchange {
    const exchange = exchanges.get(source.res) ?? new Exchange(source);
    exchanges.set(source.res, exchange);
    return exchange;
  }

  /** Made at its first use, so that it lies outside the wrappers of the app's middleware. */
  get reply(): ReplyWrapper {
    const { res, connection, outcome, source } = this;
    return (this.#reply ??= new ReplyWrapper(res, connection, outcome, () => source.takeOver?.()));
  }

  get origin(): string {
    return this.source.origin();
  }

  /** The headers that the app has set for its reply. */
  get replyHeaders(): OutgoingHttpHeaders {
    return this.source.replyHeaders?.() ?? this.res.getHeaders();
  }

  get hasClientLeft(): boolean {
    return this.connection.isGone;
  }

  /** An Accept of `*\/*` does not count: that is what X5 sends, and it shows only text. */
  wantsJsonErrors({ jsonErrors }: { jsonErrors?: boolean }): boolean {
    if (jsonErrors && !this.outcome.isForX5OrTus) return true;
    if (this.req.headers.accept?.includes(FAILURES_AS_JSON)) return true;
    const preferred = new Negotiator(this.req).mediaType(['text/plain', 'application/json']);
    return preferred === 'application/json';
  }

  /** Whether the request has bytes that nobody has begun to read. */
  get hasUnreadBody(): boolean {
    return this.connection.bringsBody && !this.req.readableDidRead;
  }

  /** Whether other middleware has read the bytes, and kept no copy. */
  get hasLostBody(): boolean {
    return this.req.readableDidRead && !this.#rawBody;
  }

  /** The request's bytes. A serverless host may have read them into `rawBody` already. */
  get body(): Readable {
    const { req } = this;
    const isRead = req.readableDidRead || req.readableEnded;
    const kept = this.#rawBody ? [this.#rawBody] : [];
    return (this.#body ??= isRead ? Readable.from(kept, { objectMode: false }) : req);
  }

  /** Gives up on the rest of the body, in a way that lets the client read our reply. */
  dismissBody(): void {
    this.connection.linger();
  }

  get #rawBody(): Buffer | undefined {
    const { rawBody } = this.req as { rawBody?: unknown };
    return Buffer.isBuffer(rawBody) ? rawBody : undefined;
  }
}
