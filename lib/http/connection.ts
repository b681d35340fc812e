import type { EventEmitter } from 'node:events';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import { Http2ServerRequest, type ServerHttp2Stream } from 'node:http2';
import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { MiB } from '../common/sizes.js';

const LINGER_BYTES = 64 * MiB;
const LINGER_MS = 10_000;
const LAST_CHANCE_TO_READ_MS = 1000;
const ARRIVAL_WAIT_MS = 30_000;

/** What carries one request: a socket, an HTTP/2 stream, or a serverless host's imitation. */
export interface Connection {
  /** Emits `close` when the client has gone. */
  readonly events: EventEmitter;
  readonly isGone: boolean;
  /** Whether the request has a body, or may have one. */
  readonly bringsBody: boolean;
  /** How long the server lets a request take to arrive, if it has such a limit. */
  readonly timeLimitMs?: number;
  /** Reads and drops the rest of a refused body, but only so far. */
  linger(): void;
  /** Call it before the head is written, if `arrival` is to follow. */
  prepareForArrival(): void;
  /** Call it before the reply ends. Tells whether the client then took all of it. */
  arrival(): Promise<boolean>;
  /** Ends a reply so that the client cannot take it for whole. */
  break(): void;
}

export function connectionOf(req: IncomingMessage, res: ServerResponse): Connection {
  if (req instanceof Http2ServerRequest) return new StreamConnection(req, req.stream);
  if (req.socket instanceof Socket) return new SocketConnection(req, res, req.socket);
  return new ImitatedConnection(req, res);
}

class SocketConnection implements Connection {
  constructor(
    private readonly req: IncomingMessage,
    private readonly res: ServerResponse,
    // A reply that waits behind another on its socket hears nothing of the socket's end itself.
    readonly events: Socket,
  ) {}

  get isGone(): boolean {
    return this.res.destroyed || this.events.destroyed;
  }

  get bringsBody(): boolean {
    return announcesBody(this.req);
  }

  get timeLimitMs(): number | undefined {
    return (this.events as { server?: Server }).server?.requestTimeout;
  }

  /** Closing a socket with unread data resets it, and the client loses our reply. */
  linger(): void {
    const { req, res, events: socket } = this;
    if (req.complete || socket.destroyed) return void req.resume();
    if (!res.headersSent) res.setHeader('Connection', 'close');
    // Node calls this once the reply is out, which would be too early.
    const close = socket.destroySoon.bind(socket);
    socket.destroySoon = () => void (req.complete ? close() : req.once('end', close));
    dropRest(req, socket);
  }

  prepareForArrival(): void {
    this.res.setHeader('Connection', 'close');
  }

  /** The socket's buffers hold megabytes. A client that leaves them unread resets it. */
  async arrival(): Promise<boolean> {
    const socket = this.events;
    // Node would close at once, and so never see that.
    socket.destroySoon = () => void socket.end();
    await closing(socket);
    return !socket.errored;
  }

  break(): void {
    // Over HTTP/1.0, which nginx speaks by default, an orderly close would look like the end.
    try {
      if (!this.res.chunkedEncoding) tcpUnder(this.res.socket)?.resetAndDestroy();
    } catch {
      // A Unix socket cannot be reset.
    }
    this.res.destroy();
  }
}

class StreamConnection implements Connection {
  constructor(
    private readonly req: IncomingMessage,
    readonly events: ServerHttp2Stream,
  ) {}

  get isGone(): boolean {
    return this.events.destroyed || this.events.closed;
  }

  get bringsBody(): boolean {
    return !this.events.endAfterHeaders && this.req.headers['content-length'] !== '0';
  }

  linger(): void {
    if (!this.isGone) dropRest(this.req, this.events);
  }

  prepareForArrival(): void {}

  async arrival(): Promise<boolean> {
    await closing(this.events);
    return !this.events.aborted && !this.events.rstCode;
  }

  break(): void {
    // `close` would end the body in good order first.
    this.events.destroy(new Error('The reply was broken off.'));
  }
}

/** The host has the whole request in memory, and collects the whole reply before it sends any. */
class ImitatedConnection implements Connection {
  constructor(
    private readonly req: IncomingMessage,
    readonly events: ServerResponse,
  ) {}

  get isGone(): boolean {
    return this.events.destroyed;
  }

  get bringsBody(): boolean {
    return announcesBody(this.req);
  }

  linger(): void {}

  prepareForArrival(): void {}

  arrival(): Promise<boolean> {
    return Promise.resolve(!this.isGone);
  }

  /** Destroying its socket does nothing, so the host would wait for ever. */
  break(): void {
    const res = this.events;
    res.destroy();
    if (res.listenerCount('error') > 0) res.emit('error', new Error('The reply was broken off.'));
  }
}

/** Node cannot reset a TLS socket, and has no public name for the one that carries it. */
function tcpUnder(socket: (Socket & { _parent?: Socket | null }) | null): Socket | null {
  return socket?._parent ?? socket;
}

function announcesBody({ headers }: IncomingMessage): boolean {
  return !!headers['transfer-encoding'] || Number(headers['content-length']) > 0;
}

function dropRest(req: IncomingMessage, carrier: Duplex): void {
  const destroyAfter = (ms: number) => setTimeout(() => carrier.destroy(), ms).unref();
  const deadline = destroyAfter(LINGER_MS);
  carrier.once('close', () => clearTimeout(deadline));
  req.once('end', () => clearTimeout(deadline));
  let dropped = 0;
  req.on('data', (chunk: Buffer) => {
    dropped += chunk.length;
    if (dropped <= LINGER_BYTES) return;
    req.pause();
    destroyAfter(LAST_CHANCE_TO_READ_MS);
  });
  req.resume();
}

async function closing(carrier: Duplex): Promise<void> {
  if (carrier.destroyed) return;
  const timer = setTimeout(() => carrier.destroy(), ARRIVAL_WAIT_MS).unref();
  await new Promise((resolve) => carrier.once('close', resolve));
  clearTimeout(timer);
}
