import { setTimeout as sleep } from 'node:timers/promises';

/** Pauses that double from the first to the longest, until they add up to `totalMs`. */
export interface Backoff {
  firstPauseMs: number;
  /** @default firstPauseMs */
  longestPauseMs?: number;
  totalMs: number;
  /** The pauses do not keep the process alive. */
  isBackground?: boolean;
}

const THROUGH_AN_OUTAGE: Backoff = {
  firstPauseMs: 500,
  longestPauseMs: 60_000,
  totalMs: 30 * 60_000,
  isBackground: true,
};

/** Runs `action` at once, and again while it fails with a transient error. Throws the last error. */
export async function retry<T>(
  action: () => Promise<T>,
  isTransient: (error: unknown) => boolean,
  backoff: Backoff,
): Promise<T> {
  for (let waited = 0; ; waited += await pause(backoff, waited)) {
    try {
      return await action();
    } catch (error) {
      if (!isTransient(error) || waited >= backoff.totalMs) throw error;
    }
  }
}

/** Asks after each pause, and says whether the answer became true in time. */
export async function pollUntil(isDone: () => Promise<boolean>, backoff: Backoff) {
  const start = performance.now();
  while (performance.now() - start < backoff.totalMs) {
    await pause(backoff, performance.now() - start);
    if (await isDone()) return true;
  }
  return false;
}

/** Tries again and again, in the background. It outlasts an outage, but not this process. */
export async function keepTrying(isDone: () => Promise<boolean>): Promise<void> {
  await pollUntil(() => isDone().catch(() => false), THROUGH_AN_OUTAGE);
}

async function pause(backoff: Backoff, waitedMs: number): Promise<number> {
  const { firstPauseMs, longestPauseMs = firstPauseMs, isBackground } = backoff;
  const length = Math.min(waitedMs + firstPauseMs, longestPauseMs);
  await sleep(length, undefined, { ref: !isBackground });
  return length;
}
