import type { Reply } from '../http/replies.js';
import { isTakeover, type Outcome } from '../http/request-outcome.js';
import type { Lease } from '../resumable/lease.js';
import { UploadDelivery } from '../resumable/upload-delivery.js';
import { setHeaders, stopRetries, tusMethodOf } from './tus-replies.js';
import type { TusRequest } from './tus-request.js';

/** A tus upload on its way through the handler, whose reply is fitted to the protocol. */
export class TusDelivery extends UploadDelivery {
  #wasTakenOver = false;
  /** The head as the handler gave it, where the client gets less. A GET gives this one. */
  #ownHead?: Omit<Reply, 'body'>;

  constructor(
    private readonly tus: TusRequest,
    lease: Lease,
    assembledAt: string,
  ) {
    super(tus.context, lease, assembledAt);
  }

  /** Only a request that creates the upload has a `location`. */
  watchReply(location: string | undefined): void {
    const { exchange } = this.tus.context;
    const { res, reply } = exchange;
    reply.shape(({ status }) => {
      if (status < 300 && !isStrictPatch(this.tus)) return status;
      const names = ['content-type', 'location'].filter((name) => res.hasHeader(name));
      const headers = Object.fromEntries(names.map((name) => [name, String(res.getHeader(name))]));
      this.#ownHead = { status, headers };
      return status;
    });
    shapeReply(this.tus, location);
    stopRetries(exchange, () => !this.#wasTakenOver);
  }

  override conclude(outcome: Outcome): Promise<void> {
    this.#wasTakenOver = isTakeover(outcome.error);
    const { reply } = outcome;
    if (!reply || !this.#ownHead) return super.conclude(outcome);
    const { status, headers } = this.#ownHead;
    const kept = { ...reply, status, headers: { ...reply.headers, ...headers } };
    return super.conclude({ ...outcome, reply: kept });
  }
}

export const isStrictPatch = ({ context }: TusRequest) =>
  context.rules.tus === 'strict' && tusMethodOf(context.exchange) === 'PATCH';

/** Gives the handler's reply, fresh or kept, the status and headers that a tus client expects. */
export function shapeReply(tus: TusRequest, location: string | undefined): void {
  const { exchange } = tus.context;
  const { size } = tus.record;
  exchange.reply.shape(({ status, isEmpty }) => {
    if (status >= 500) setHeaders(exchange, { ...tus.positionHeaders(), Location: location });
    if (status >= 400) return status;
    setHeaders(exchange, { 'Upload-Offset': size, Location: location });
    // A redirect is a success too, but only a page's GET can follow it.
    if (status >= 300 && tusMethodOf(exchange) === 'GET') return status;
    if (location) return 201;
    return isEmpty || isStrictPatch(tus) ? 204 : 200;
  });
}
