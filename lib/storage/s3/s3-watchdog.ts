import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import { HeadBucketCommand, type S3Client } from '@aws-sdk/client-s3';

const PATIENCE_MS = 2000;
const TICK_MS = 100;
const PROBE_TICKS = 30;

// For one dead connection to a server that is otherwise well.
export const DEADLINE_MS = { usual: 60_000, long: 30 * 60_000 };

/** The reason that a call is aborted with, when S3 answers nothing at all. */
export const SILENCE = new Error('S3 does not answer.');

/** The SDK gives each call this header, with a value of its own. */
export const CALL_ID = 'amz-sdk-invocation-id';

export interface Endpoint {
  protocol: string;
  hostname: string;
  port?: number;
}

/**
 * The SDK waits for ever on a silent server, and no one timeout suits both a HEAD and a large copy.
 * So a slow call is given up as soon as a small probe gets no answer either.
 */
export class S3Watchdog {
  /** Where the latest call went. */
  endpoint?: Endpoint;
  answers = 0;
  #probing?: Promise<boolean>;
  #queued = { ids: new Set<unknown>(), seenAt: -Infinity };

  constructor(
    private readonly client: S3Client,
    private readonly bucket: string,
  ) {}

  /** Aborts the call if S3 falls silent or its time is up. Gives the function that ends the watch. */
  watch(controller: AbortController, timeLeft: number, call: { id?: string }): () => void {
    // The app's own calls share the sockets, and may never give them back.
    let queueTimeLeft = DEADLINE_MS.long;
    const check = async () => {
      if (call.id && this.#queuedIds().has(call.id)) queueTimeLeft -= PATIENCE_MS;
      else timeLeft -= PATIENCE_MS;
      if (timeLeft <= 0 || queueTimeLeft <= 0) controller.abort();
      else if (!(await this.#isAlive())) controller.abort(SILENCE);
    };
    const timer = setInterval(() => void check(), PATIENCE_MS);
    return () => clearInterval(timer);
  }

  #isAlive(): Promise<boolean> {
    return (this.#probing ??= this.#probe().finally(() => (this.#probing = undefined)));
  }

  /** The answer to any other call counts too. */
  async #probe(): Promise<boolean> {
    const before = this.answers;
    const controller = new AbortController();
    // Counted in ticks, which stretch while this process is too busy to read an answer.
    let ticks = 0;
    const timer = setInterval(() => ++ticks === PROBE_TICKS && controller.abort(), TICK_MS);
    const probes = [this.#ask(controller.signal), this.#knock(controller.signal)];
    await Promise.any(probes).then(
      () => this.answers++,
      () => undefined,
    );
    clearInterval(timer);
    controller.abort();
    return this.answers > before;
  }

  /** Goes the client's own way, through its proxy if it has one, but has to wait for a socket. */
  async #ask(abortSignal: AbortSignal): Promise<void> {
    const command = new HeadBucketCommand({ Bucket: this.bucket });
    await this.client.send(command, { abortSignal }).catch((error: { $response?: unknown }) => {
      if (!error.$response) throw error as Error;
    });
  }

  /** Takes a connection of its own, since the client's may all be busy. A refusal is an answer. */
  async #knock(signal: AbortSignal): Promise<void> {
    if (!this.endpoint) throw SILENCE;
    const { protocol, hostname, port } = this.endpoint;
    const { ca, cert, key, rejectUnauthorized } = this.#agent()?.options ?? {};
    const request = (protocol === 'https:' ? https : http).request(
      `${protocol}//${hostname}${port ? `:${port}` : ''}`,
      { method: 'HEAD', agent: false, signal, ca, cert, key, rejectUnauthorized },
    );
    await once(request.on('error', () => undefined).end(), 'response');
  }

  /** The calls that wait for a socket, which says nothing about S3. Thousands may ask at once. */
  #queuedIds(): Set<unknown> {
    const now = performance.now();
    if (now - this.#queued.seenAt > TICK_MS) {
      // Node's types have these as incoming messages.
      const requests = Object.values(this.#agent()?.requests ?? {}).flat() as unknown[];
      const ids = (requests as http.ClientRequest[]).map((request) => request.getHeader(CALL_ID));
      this.#queued = { ids: new Set(ids), seenAt: now };
    }
    return this.#queued.ids;
  }

  #agent(): https.Agent | undefined {
    const handler = this.client.config.requestHandler as {
      httpHandlerConfigs?(): { httpAgent?: https.Agent; httpsAgent?: https.Agent };
    };
    const { httpAgent, httpsAgent } = handler.httpHandlerConfigs?.() ?? {};
    return this.endpoint?.protocol === 'https:' ? httpsAgent : httpAgent;
  }
}
