import { Semaphore } from '../common/concurrency.js';
import type { Report } from '../common/upload-error.js';
import type { Exchange } from '../http/exchange.js';
import { type Reply, textReply } from '../http/replies.js';
import type { Delivery, Outcome } from './delivery.js';
import type { Services } from './upload-context.js';

// After its client has left, a reply can still come from an outer interceptor or a callback.
// It is worth a longer wait when something depends on it.
const UNSENT_REPLY_WAIT_MS = { dropped: 2000, recorded: 10_000 };

/** Runs the app's handler, and settles the delivery however the request ends. */
export async function runHandler<T>(
  { res, reply, connection }: Exchange,
  delivery: Delivery,
  { report, statusOf }: Services,
  handler: () => Promise<T>,
): Promise<T | undefined> {
  const run = new HandlerRun(delivery, report);
  if (res.headersSent) {
    // Something else, such as a timeout, has told the client that this upload failed.
    await run.settle({ status: 500 });
    return undefined;
  }

  reply.success.earn();
  const needsOutcome = !!delivery.conclude;
  const holdReply = () =>
    reply.hold(needsOutcome, (sent) => run.beforeReplyEnds(sent, reply.success.failureStatus));
  if (needsOutcome) holdReply();

  let result: T;
  try {
    result = await handler();
  } catch (error) {
    await run.settle({ status: statusOf(error) });
    throw error;
  }

  if (run.state === 'answered' || reply.hasEnded || delivery.isAllSaved) {
    await run.settle({ status: res.statusCode });
    return result;
  }

  // The reply may still need the files: it can stream one, or come from a callback.
  run.state = 'returned';
  if (!needsOutcome) holdReply();
  const wait = UNSENT_REPLY_WAIT_MS[needsOutcome ? 'recorded' : 'dropped'];
  const giveUp = () => {
    const status = res.statusCode < 400 ? 200 : res.statusCode;
    void run.settle({ status, reply: textReply(''), isUnsent: true });
  };
  const onClose = () => run.state === 'returned' && setTimeout(giveUp, wait).unref();
  if (connection.isGone) onClose();
  else res.once('close', onClose);
  return result;
}

/**
 * The handler and its reply can end in either order.
 *
 *     handling ── the reply ends ───────> answered ── the handler ends ──> settled
 *     handling ── the handler returns ──> returned ── the reply ends ────> settled
 *     handling ── the handler throws ────────────────────────────────────> settled
 *
 * The delivery is concluded by the first outcome that is known, and released when it is settled.
 */
class HandlerRun {
  state: 'handling' | 'answered' | 'returned' | 'settled' = 'handling';
  readonly #steps = new Semaphore(1);

  constructor(
    private readonly delivery: Delivery,
    private readonly report: Report,
  ) {}

  /** An error since the handler returned counts, even if a filter has made a success of it. */
  async beforeReplyEnds(reply: Reply, failureStatus?: number): Promise<void> {
    const outcome = { status: reply.status, reply };
    if (this.state !== 'handling') {
      const isDisguised = failureStatus && reply.status < 400;
      return this.settle(isDisguised ? { status: failureStatus } : outcome);
    }
    this.state = 'answered';
    await this.#step(() => this.delivery.conclude?.(outcome));
    // A handler that replies through @Res() has usually returned by now.
    await this.#stepsSoFar();
  }

  async settle(outcome: Outcome): Promise<void> {
    const previous = this.state;
    this.state = 'settled';
    if (previous === 'handling' || previous === 'returned') {
      void this.#step(() => this.delivery.conclude?.(outcome));
    }
    if (previous !== 'settled') void this.#step(() => this.delivery.release());
    await this.#stepsSoFar();
  }

  #stepsSoFar(): Promise<void> {
    return this.#step(() => undefined);
  }

  /** Runs after the steps before it. No reply can carry its failure. */
  #step(action: () => Promise<void> | undefined): Promise<void> {
    return this.#steps
      .run(async () => action())
      .catch((error) => this.report('Settling an upload failed', error));
  }
}
