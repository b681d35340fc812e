import { AsyncLocalStorage } from 'node:async_hooks';
import type { StoredRecord } from '../state/record-store.js';
import type { Services } from './upload-context.js';

const MAX_TICK_MS = 30 * 60 * 1000;
const TICKS_PER_LIFETIME = 8;
const LEAST_LIFETIME_MS = 2000;

/** What runs at each tick of a module's one timer. The timer stops at a tick that finds nothing. */
const tickers = new WeakMap<Services, Set<() => void>>();

// The timer serves many requests, so it must not keep the async context of the first.
const outsideRequests = AsyncLocalStorage.snapshot();

function tickersOf(services: Services): Set<() => void> {
  const known = tickers.get(services);
  if (known) return known;
  const all = new Set<() => void>();
  const tick = () => {
    for (const ticker of all) ticker();
    if (all.size > 0) return;
    clearInterval(timer);
    tickers.delete(services);
  };
  const tickMs = Math.min(services.expireAfterMs / TICKS_PER_LIFETIME, MAX_TICK_MS);
  const timer = outsideRequests(() => setInterval(tick, tickMs).unref());
  tickers.set(services, all);
  return all;
}

/**
 * Tells the sweeps of all processes that the temporary files of a slow form or write are still in
 * use. It marks them at every second tick, so a quick one ends unmarked. Gives the function that ends it.
 */
export function keepTempFiles(services: Services, id: string): () => Promise<void> {
  const { state, expireAfterMs, report } = services;
  let ticks = 0;
  let mark: StoredRecord | undefined;
  let writing: Promise<void> | undefined;
  const renew = async () => {
    const expiresAt = Date.now() + Math.max(expireAfterMs, LEAST_LIFETIME_MS);
    const content = { value: '{"version":1}', lease: '', expiresAt };
    mark = await state.swap('form', id, await state.read('form', id), content);
  };
  const onTick = () => {
    if (++ticks % 2 === 1) return;
    writing ??= renew()
      .catch((error) => report('Marking a form as in use failed', error))
      .finally(() => (writing = undefined));
  };
  const all = tickersOf(services).add(onTick);

  return async () => {
    all.delete(onTick);
    if (writing) await writing;
    if (mark) await state.remove('form', id, mark);
  };
}
