import { type OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import type { Connection } from './connection.js';
import type { Reply } from './replies.js';
import { ReplyRecorder } from './reply-recorder.js';
import { SuccessCheck } from './success-check.js';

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

interface Hold {
  recordsBody: boolean;
  recorder: ReplyRecorder;
  beforeEnd(reply: Reply): Promise<void>;
}

/** The one wrapper of a response. All that anybody sends passes through it. */
export class ReplyWrapper {
  readonly success = new SuccessCheck();
  readonly #real: Record<'writeHead' | 'write' | 'end', Method>;
  readonly #shapers: Shaper[] = [];
  #phase: Phase = 'open';
  #hold?: Hold;
  #endsEmpty = false;
  #hasEnded = false;

  constructor(
    private readonly res: ServerResponse,
    private readonly connection: Connection,
    /** Tells the framework that we answer in its place. */
    private readonly takeOver: () => void,
  ) {
    const { writeHead, write, end } = res as unknown as Record<
      'writeHead' | 'write' | 'end',
      Method
    >;
    this.#real = { writeHead, write, end };
    Object.assign(res, { writeHead: this.#writeHead, write: this.#write, end: this.#end });
  }

  get isClosed(): boolean {
    return this.#phase === 'closed';
  }

  /** Unlike `writableEnded`, it does not wait for middleware that compresses or saves a session. */
  get hasEnded(): boolean {
    return this.#hasEnded || this.res.writableEnded;
  }

  /** Whether a chunk that has been flushed is forgotten. Middleware that wraps `write` may keep it. */
  get forgetsChunks(): boolean {
    const isUnwrapped =
      this.res.write === this.#write && this.#real.write === ServerResponse.prototype.write;
    return isUnwrapped && this.connection.events instanceof Socket;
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

  /** Keeps the reply's end back until `beforeEnd`, which must not reject, has run. */
  hold(recordsBody: boolean, beforeEnd: Hold['beforeEnd']): void {
    this.#hold = { recordsBody, recorder: new ReplyRecorder(), beforeEnd };
  }

  /** Sends a reply that nothing in the app can later wrap, replace or trip over. */
  send({ status, headers, body }: Reply): void {
    if (!this.res.headersSent) {
      this.success.earn();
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
    const { res } = this;
    if (this.isClosed) return res;
    // Set one by one, so that the shapers and the recorder can see them.
    const headers = rest.at(-1);
    if (typeof headers === 'object' && headers && !Array.isArray(headers)) {
      for (const [name, value] of Object.entries(rest.pop() as OutgoingHttpHeaders)) {
        if (value !== undefined) res.setHeader(name, value);
      }
    }
    const isEmpty = this.#endsEmpty || String(res.getHeader('Content-Length')) === '0';
    let status = this.success.correct(stated);
    for (const shaper of this.#shapers) status = shaper({ status, isEmpty });
    if (status === 204)
      ['Content-Type', 'Content-Length'].forEach((name) => res.removeHeader(name));
    this.#hold?.recorder.noteHead(status, res);
    this.#real.writeHead.call(res, status, ...rest);
    return res;
  };

  readonly #write = (...args: unknown[]) => {
    if (this.isClosed) return true;
    if (this.#hold?.recordsBody && this.#phase !== 'ending') this.#hold.recorder.add(args);
    return this.#real.write.apply(this.res, args) as boolean;
  };

  readonly #end = (...args: unknown[]) => {
    const { res } = this;
    if (this.#phase === 'ending' || this.isClosed) return res;
    if (this.#phase === 'transfer' || this.#hasBegunFalsely) {
      this.connection.break();
      return res;
    }

    this.#hasEnded = true;
    this.#endsEmpty = !args[0] || typeof args[0] === 'function';
    const hold = this.#hold;
    if (!hold) {
      this.#real.end.apply(res, args);
      return res;
    }
    // Fixes the head as a real end would, so that `headersSent` is true from here on.
    if (!res.headersSent) res.writeHead(res.statusCode);
    this.#phase = 'closed';
    if (hold.recordsBody) hold.recorder.add(args);
    hold
      .beforeEnd(hold.recorder.toReply(res))
      .then(() => this.#endHeld(args))
      .catch(() => this.connection.break());
    return res;
  };

  /** The head told of success, and the request has failed since. */
  get #hasBegunFalsely(): boolean {
    const { headersSent, statusCode } = this.res;
    return headersSent && !this.#hasEnded && this.success.correct(statusCode) !== statusCode;
  }

  #endHeld(args: unknown[]): void {
    this.#phase = 'ending';
    this.#real.end.apply(this.res, args);
    this.#phase = 'closed';
  }

  /** The framework will still try to reply. That must not throw, nor change what a logger sees. */
  #seal(): void {
    const { res } = this;
    const { statusCode } = res;
    const ignore = () => res;
    this.#phase = 'closed';
    Object.assign(res, { setHeader: ignore, appendHeader: ignore, removeHeader: ignore });
    Object.defineProperty(res, 'statusCode', {
      get: () => statusCode,
      set: ignore,
      configurable: true,
    });
  }
}
