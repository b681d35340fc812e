import { setImmediate } from 'node:timers';

type Done<T> = (error: Error | null, result?: T) => void;

let callsUnderWay = 0;
const burst: (() => void)[] = [];

function startBurst(): void {
  for (const start of burst.splice(0)) start();
}

/**
 * Waking a thread of Node's pool costs more than a short file call does. So while calls are under
 * way, new ones wait for the end of this turn of the event loop, and start together.
 */
export function callInBurst<T = void>(call: (done: Done<T>) => void): Promise<T> {
  return new Promise((resolve, reject) => {
    const done: Done<T> = (error, result) => {
      callsUnderWay--;
      if (error) reject(error);
      else resolve(result as T);
    };
    const start = () => {
      try {
        call(done);
      } catch (error) {
        done(error as Error);
      }
    };
    const mustWait = callsUnderWay++ > 0;
    if (!mustWait) start();
    else if (burst.push(start) === 1) setImmediate(startBurst);
  });
}

/** As `callInBurst`, for a call that gives a promise. */
export const inBurst = <T>(call: () => Promise<T>) =>
  callInBurst<T>((done) => void call().then((result) => done(null, result), done));
