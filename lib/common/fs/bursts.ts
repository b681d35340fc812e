import { setImmediate as endOfTurn } from 'node:timers/promises';

let callsUnderWay = 0;
let burst: Promise<void> | undefined;

/**
 * Waking a thread of Node's pool costs more than a short file call does. So while calls are under
 * way, new ones wait for the end of this turn of the event loop, and start together.
 */
export async function inBurst<T>(call: () => Promise<T>): Promise<T> {
  try {
    if (callsUnderWay++ > 0) await (burst ??= endOfTurn().then(() => (burst = undefined)));
    return await call();
  } finally {
    callsUnderWay--;
  }
}
