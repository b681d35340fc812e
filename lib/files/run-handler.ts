import type { Exchange } from '../http/exchange.js';
import { textReply } from '../http/replies.js';
import type { Delivery, Outcome } from './delivery.js';
import type { Services } from './intake.js';

// After its client has left, a reply can still come from an outer interceptor or a callback.
// It is worth a longer wait when a retry is to get it.
const UNSENT_REPLY_WAIT_MS = { dropped: 2000, recorded: 10_000 };

/** Runs the app's handler, and settles the delivery however the request ends. */
export async function runHandler<T>(
  { res, reply }: Exchange,
  delivery: Delivery,
  { report, statusOf }: Services,
  handler: () => Promise<T>,
): Promise<T | undefined> {
  let concluding: Promise<void> | undefined;
  let releasing: Promise<void> | undefined;
  let hasReturned = false;

  const safely = async (step?: Promise<void>) =>
    step?.catch((error) => report('Settling an upload failed', error));
  const conclude = (outcome: Outcome) => (concluding ??= safely(delivery.conclude?.(outcome)));
  const settle = (outcome: Outcome) =>
    (releasing ??= conclude(outcome).then(() => safely(delivery.release())));

  // Something else, such as a timeout, has told the client that this upload failed.
  if (res.headersSent) return settle({ status: 500 }).then(() => undefined);

  const hold = () =>
    reply.hold(!!delivery.conclude, (reply) =>
      (hasReturned ? settle : conclude)({ status: reply.status, reply }),
    );
  if (delivery.conclude) hold();

  let result: T;
  try {
    result = await handler();
  } catch (error) {
    await settle({ status: statusOf(error) });
    throw error;
  }
  hasReturned = true;
  if (concluding || res.writableEnded || delivery.isSpent) {
    await settle({ status: res.statusCode });
    return result;
  }
  // The reply may still need the files: it can stream one, or come from a callback.
  if (!delivery.conclude) hold();
  const settleUnsent = () => void settle({ status: 200, reply: textReply(''), isUnsent: true });
  const wait = UNSENT_REPLY_WAIT_MS[delivery.conclude ? 'recorded' : 'dropped'];
  const onGone = () => !releasing && setTimeout(settleUnsent, wait).unref();
  if (res.closed) onGone();
  else res.once('close', onGone);
  return result;
}
