/** A timer that is set for longer fires at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;

/** Ends early, and without an error, once `signal` is aborted. */
export function sleep(ms: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal.aborted) return resolve();
    const wake = () => {
      clearTimeout(timer);
      signal.removeEventListener('abort', wake);
      resolve();
    };
    const timer = setTimeout(wake, Math.min(ms, MAX_TIMER_MS));
    signal.addEventListener('abort', wake);
  });
}

/** Gives nothing if the time runs out. */
export function waitAtMost<T>(ms: number, task: Promise<T>): Promise<T | void> {
  const ended = new AbortController();
  return Promise.race([task, sleep(ms, ended.signal)]).finally(() => ended.abort());
}
