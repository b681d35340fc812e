import type { ServerResponse } from 'node:http';
import { type Reply, textReply } from '../common/replies.js';
import { type Report, statusOf } from '../common/upload-error.js';
import type { Delivery, Outcome } from './delivery.js';
import { holdReply } from './hold-reply.js';

// Outer interceptors may still be shaping the reply to a client that left.
const UNSENT_REPLY_WAIT_MS = 500;

/** Runs the app's handler, and settles the delivery however the request ends. */
export async function runHandler<T>(
  res: ServerResponse,
  delivery: Delivery,
  report: Report,
  handler: () => Promise<T>,
): Promise<T> {
  let concluding: Promise<void> | undefined;
  let releasing: Promise<void> | undefined;
  let hasReturned = false;

  const safely = async (step?: Promise<void>) =>
    step?.catch((error) => report('Settling an upload failed', error));
  const conclude = (outcome: Outcome) => (concluding ??= safely(delivery.conclude?.(outcome)));
  const settle = (outcome: Outcome) =>
    (releasing ??= conclude(outcome).then(() => safely(delivery.release())));

  const hold = () =>
    holdReply(res, !!delivery.conclude, (reply) =>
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
  const settleUnsent = () => void settle({ status: 200, reply: asReply(result), isUnsent: true });
  const onGone = () => !releasing && setTimeout(settleUnsent, UNSENT_REPLY_WAIT_MS);
  if (res.closed) onGone();
  else res.once('close', onGone);
  return result;
}

function asReply(result: unknown): Reply {
  if (typeof result === 'string') return textReply(result);
  try {
    const headers = { 'content-type': 'application/json; charset=utf-8' };
    return { status: 200, headers, body: Buffer.from(JSON.stringify(result)) };
  } catch {
    return textReply('');
  }
}
