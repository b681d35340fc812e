import { readLive, RECORD_KINDS, type StoredRecord } from '../state/record-store.js';
import { noteEnd } from '../resumable/lifecycle.js';
import { readableRecord } from '../resumable/upload-record.js';
import type { Services } from '../files/upload-context.js';

const INTERVAL_MS = { least: 20, most: 10 * 60 * 1000, first: 10_000 };
// Gives a request's first "in use" mark time to land, however short the expiry is.
const LEAST_DEBRIS_AGE_MS = 500;

/** Removes what has expired. Every step is safe to run in several processes at once. */
export class Sweeper {
  #timer?: NodeJS.Timeout;
  #running?: Promise<void>;
  #isStopped = false;
  #interval: number;

  constructor(private readonly services: Services) {
    this.#interval = intervalFor(services.expireAfterMs);
    this.#schedule(Math.min(this.#interval, INTERVAL_MS.first));
  }

  /** Runs often enough for something that lives this long, too. */
  allowFor(lifetimeMs: number): void {
    if (intervalFor(lifetimeMs) >= this.#interval) return;
    this.#interval = intervalFor(lifetimeMs);
    if (!this.#running) this.#schedule(Math.min(this.#interval, INTERVAL_MS.first));
  }

  async stop(): Promise<void> {
    this.#isStopped = true;
    clearTimeout(this.#timer);
    await this.#running;
  }

  #schedule(delay: number): void {
    clearTimeout(this.#timer);
    if (!this.#isStopped)
      this.#timer = setTimeout(() => void (this.#running = this.#run()), delay).unref();
  }

  async #run(): Promise<void> {
    const { state, stores, ledger, expireAfterMs, report } = this.services;
    const now = Date.now();
    const debrisTime = now - Math.max(expireAfterMs, LEAST_DEBRIS_AGE_MS);
    // An upload's record counts until it is removed: only that fences off a late renewal.
    const isInUse = async (id: string) =>
      !!((await state.read('upload', id)) ?? (await readLive(state, 'form', id)));
    const failed = (error: unknown) => report('Clean-up failed', error);

    for (const kind of RECORD_KINDS) {
      const onExpired = kind === 'upload' ? this.#noteExpiry : undefined;
      await state.sweep(kind, now, debrisTime, onExpired).catch(failed);
    }
    await ledger.sweep().catch(failed);
    for (const { storage } of stores.all) await storage.sweep(debrisTime, isInUse).catch(failed);
    this.#running = undefined;
    this.#schedule(this.#interval);
  }

  readonly #noteExpiry = async (stored: StoredRecord) => {
    const record = readableRecord(stored);
    if (record) await noteEnd(this.services, record, 'expired');
  };
}

function intervalFor(lifetimeMs: number): number {
  return Math.max(INTERVAL_MS.least, Math.min(lifetimeMs / 4, INTERVAL_MS.most));
}
