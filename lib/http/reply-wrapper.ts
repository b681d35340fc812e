import { type OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import type { Connection } from './connection.js';
import type { Reply } from './replies.js';
import { ReplyRecorder } from './reply-recorder.js';
import type { RequestOutcome } from './request-outcome.js';

type Phase =
  /** The app may reply. */
  | 'open'
  /** We are sending a download. An end from anyone else would pass a part off as the whole. */
  | 'transfer'
  /** The real `end` is running, and may call the other methods. */
  | 'ending'
  /** The reply is complete, though its end may still be held. Whatever else is sent is dropped. */
  | 'closed';

type Method = (...args: unknown[]) => unknown;

/** Gives the status to send. It may also set headers. */
export type Shaper = (head: { status: number; isEmpty: boolean }) => number;

const SEALED_METHODS = [
  'writeHead',
  'write',
  'end',
  'setHeader',
  'appendHeader',
  'removeHeader',
] as const;
const BODILESS_STATUSES = [204, 205, 304];

/** The one wrapper of a response. All that anybody sends passes through it. */
export class ReplyWrapper {
  readonly #real: Record<'writeHead' | 'write' | 'end', Method>;
  readonly #hadOwnWrite: boolean;
  readonly #shapers: Shaper[] = [];
  readonly #recorder = new ReplyRecorder();
  #phase: Phase = 'open';
  #isSealed = false;
  #endsEmpty = false;
  /** The call that would complete the reply for its client, put off until the reply may end. */
  #heldCall?: () => void;

  constructor(
    private readonly res: ServerResponse,
    private readonly connection: Connection,
    private readonly outcome: RequestOutcome,
    /** Tells the framework that we answer in its place. */
    private readonly takeOver: () => void,
  ) {
    const { writeHead, write, end } = res as unknown as Record<
      'writeHead' | 'write' | 'end',
      Method
    >;
    this.#real = { writeHead, write, end };
    this.#hadOwnWrite = Object.hasOwn(res, 'write');
    Object.assign(res, { writeHead: this.#writeHead, write: this.#write, end: this.#end });
  }

  get isClosed(): boolean {
    return this.#phase === 'closed' || this.#isSealed;
  }

  /** Whether the body passes through middleware, which may compress it or keep its chunks. */
  get isBodyIntercepted(): boolean {
    return this.#hadOwnWrite || this.res.write !== this.#write;
  }

  /** Whether a chunk that has been flushed is forgotten, so that its memory can be used again. */
  get forgetsChunks(): boolean {
    const isNodesOwn = this.#real.write === ServerResponse.prototype.write;
    return isNodesOwn && !this.isBodyIntercepted && this.connection.events instanceof Socket;
  }

  /** Runs just before the head is written, after the shapers that were added earlier. */
  shape(shaper: Shaper): void {
    this.#shapers.push(shaper);
  }

  onHead(listener: () => void): void {
    this.shape(({ status }) => (listener(), status));
  }

  /** As `onHead`, but at once if the head has gone already. */
  onceAnswered(listener: () => void): void {
    if (this.res.headersSent) listener();
    else this.onHead(listener);
  }

  /** Lets a page of another origin read these headers, whatever the app's CORS set-up exposes. */
  expose(names: readonly string[]): void {
    this.onHead(() => {
      const others = this.res.getHeader('Access-Control-Expose-Headers') ?? [];
      this.res.setHeader('Access-Control-Expose-Headers', [others, names].flat().join(', '));
    });
  }

  /** Sends a reply that nothing in the app can later wrap, replace or trip over. */
  send({ status, headers, body }: Reply): void {
    if (!this.res.headersSent) {
      this.outcome.noteOwnReply();
      this.takeOver();
      this.res.writeHead(status, { ...headers, 'content-length': body.length });
      this.res.end(body);
    }
    this.#seal();
  }

  beginTransfer(status: number, headers: OutgoingHttpHeaders): void {
    this.takeOver();
    this.res.writeHead(status, headers);
    this.#phase = 'transfer';
  }

  endTransfer(): void {
    this.#phase = 'open';
    this.res.end();
    this.#seal();
  }

  readonly #writeHead = (stated: number, ...rest: unknown[]) => {
    const { res, outcome } = this;
    if (this.#phase === 'closed' || this.#heldCall) return res;
    // Headers are set one by one, so that the shapers and the recorder can see them.
    const headers = rest.at(-1);
    if (typeof headers === 'object' && headers && !Array.isArray(headers)) {
      for (const [name, value] of Object.entries(rest.pop() as OutgoingHttpHeaders)) {
        if (value !== undefined) res.setHeader(name, value);
      }
    }
    const isEmpty =
      stated === 204 || this.#endsEmpty || String(res.getHeader('Content-Length')) === '0';
    let status = outcome.statusToSend(stated);
    for (const shaper of this.#shapers) status = shaper({ status, isEmpty });
    if (status === 204)
      ['Content-Type', 'Content-Length'].forEach((name) => res.removeHeader(name));
    this.#recorder.noteHead(status, res);

    const writeHead = () => this.#real.writeHead.call(res, status, ...rest);
    // A head without a body is the whole reply, and HTTP/2 sends it at once.
    const isWhole = BODILESS_STATUSES.includes(status) || this.#recorder.isComplete;
    if (isWhole && outcome.recordsReply) this.#holdHead(status, writeHead);
    else writeHead();
    return res;
  };

  readonly #write = (...args: unknown[]) => {
    const { res } = this;
    if (this.#phase === 'closed') return true;
    if (this.outcome.recordsReply && this.#phase !== 'ending') {
      if (!res.headersSent) res.writeHead(res.statusCode);
      const copy = this.#recorder.add(args);
      if (this.#heldCall || this.#recorder.isComplete) {
        this.#heldCall ??= () => this.#real.write.call(res, copy);
        const callback = args.at(-1);
        if (typeof callback === 'function') process.nextTick(callback);
        return true;
      }
    }
    return this.#real.write.apply(res, args) as boolean;
  };

  readonly #end = (...args: unknown[]) => {
    const { res, outcome } = this;
    if (this.#phase === 'ending' || this.#phase === 'closed') return res;
    const hasBegunFalsely =
      res.headersSent &&
      !outcome.hasReplyEnded &&
      outcome.statusToSend(res.statusCode) !== res.statusCode;
    if (this.#phase === 'transfer' || hasBegunFalsely) {
      this.connection.break();
      return res;
    }

    outcome.noteReplyEnd();
    this.#endsEmpty = !args[0] || typeof args[0] === 'function';
    if (!outcome.holdsReply) {
      this.#real.end.apply(res, args);
      return res;
    }
    // Fixes the head as a real end would, so that `headersSent` is true from here on.
    if (!res.headersSent) res.writeHead(res.statusCode);
    this.#phase = 'closed';
    if (outcome.recordsReply) this.#recorder.add(args);
    outcome
      .beforeReplyEnds(this.#recorder.toReply(res))
      .then((mayEnd) => (mayEnd ? this.#endHeld(args) : this.connection.break()))
      .catch(() => this.connection.break());
    return res;
  };

  #holdHead(status: number, writeHead: () => void): void {
    const { res } = this;
    res.statusCode = status;
    Object.defineProperty(res, 'headersSent', { value: true, configurable: true });
    this.#heldCall = () => {
      Reflect.deleteProperty(res, 'headersSent');
      writeHead();
    };
  }

  #endHeld(args: unknown[]): void {
    this.#phase = 'ending';
    this.#heldCall?.();
    this.#real.end.apply(this.res, args);
    this.#phase = 'closed';
  }

  /**
   * The framework will still try to reply. That must not throw, nor change what a logger sees. It
   * is stopped on the outside, since middleware that wraps us may pass our own end on much later.
   */
  #seal(): void {
    const { res } = this;
    const { statusCode } = res;
    const methods = res as unknown as Record<(typeof SEALED_METHODS)[number], Method>;
    this.#isSealed = true;
    for (const name of SEALED_METHODS) {
      const method = methods[name];
      // Middleware still sets its headers when a head that we held is written.
      methods[name] = (...args) => (this.#phase === 'ending' ? method.apply(res, args) : res);
    }
    Object.defineProperty(res, 'statusCode', {
      get: () => statusCode,
      set: () => undefined,
      configurable: true,
    });
  }
}
