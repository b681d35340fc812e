import { setImmediate } from 'node:timers/promises';
import { inParallel } from '../common/concurrency.js';
import { randomId } from '../common/ids.js';
import { UploadError } from '../common/upload-error.js';
import type { RecordStore } from '../state/record-store.js';
import { Balance, type Mark, type ShareChanges, type StoredBalance } from './balance.js';
import { BalanceRecord } from './balance-record.js';
import type { OpenShare } from './open-shares.js';
import { Turn } from './turn.js';

/** An upload's record is written just after its share, so a younger share is taken to live. */
const GRACE_MS = 5000;
/** Far enough below 2^53 for sums to stay exact. */
const MOST_RELEASED = 2 ** 50;
const LOSSES_BEFORE_TURN = 4;
const MOST_LOSSES = 1000;
const WRITES_BEFORE_GIVING_WAY = 100;

export type IsLive = (uploadId: string) => Promise<boolean>;

/** It runs again whenever another process was quicker, so it must change nothing but the balance. */
type Step<T> = (balance: Balance) => T;

interface Update {
  step: Step<unknown>;
  /** Forms that are over, even if the write fails. */
  ended: string[];
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/** One owner's balance in this process. Updates that come while one is written share the next write. */
export class OwnerLedger {
  /** Tells this process's forms from the others'. */
  readonly #processId = randomId().slice(-12);
  readonly #record: BalanceRecord;
  readonly #turn: Turn;
  #forms = new Map<string, number>();
  /** What this process wrote last. The next write expects it, which saves a read. */
  #latest?: StoredBalance;
  #queue: Update[] = [];
  #isWriting = false;
  #writeCount = 0;
  #nextToProbe = 0;

  constructor(
    state: RecordStore,
    id: string,
    private readonly isLive: IsLive,
  ) {
    this.#record = new BalanceRecord(state, id, this.#processId);
    this.#turn = new Turn(state, id);
  }

  get hasForms(): boolean {
    return this.#forms.size > 0;
  }

  get isIdle(): boolean {
    return !this.hasForms && !this.#isWriting;
  }

  /** A mark that may be old, if the changes only add to forms. That is known without a read. */
  markIfFormsGrow(changes: ShareChanges): Mark | undefined {
    const balance = this.#latest;
    const grows = Object.entries(changes).map(
      ([id, share]) =>
        share?.isOpen === false &&
        share.bytes > (this.#forms.get(id) ?? 0) &&
        !balance?.open.get(id),
    );
    return grows.length > 0 && grows.every(Boolean) ? balance : undefined;
  }

  /** Runs the step on the present balance, and stores nothing. */
  async inspect<T>(step: Step<T>): Promise<T> {
    const stored = await this.#record.read();
    const balance = this.#balanceOf(stored);
    // A mark must not run ahead of what is stored.
    balance.released = stored.released;
    return step(balance);
  }

  /** Runs the step on the present balance, and stores the outcome, atomically. */
  update<T>(step: Step<T>, ended: string[] = []): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      this.#queue.push({ step, ended, resolve, reject });
      if (!this.#isWriting) void this.#writeQueue();
    });
  }

  /** Asks about `most` open shares, going on from the last call, and says whether any was dead. */
  async dropDead(most = Infinity): Promise<boolean> {
    const open = await this.inspect((balance) => balance.open);
    const graceStart = Date.now() - GRACE_MS;
    const old = [...open].filter(([, [, setAt]]) => setAt < graceStart);
    const start = old.length > most ? this.#nextToProbe % old.length : 0;
    const probed = [...old.slice(start), ...old.slice(0, start)].slice(0, most);
    this.#nextToProbe = start + probed.length;

    const dead: [string, OpenShare][] = [];
    await inParallel(probed, async (entry) => (await this.isLive(entry[0])) || dead.push(entry));
    if (dead.length === 0) return false;
    await this.update((balance) => {
      // A share that was set again meanwhile belongs to a new upload.
      const unchanged = dead.filter(([id, [, setAt]]) => balance.open.get(id)?.[1] === setAt);
      balance.apply(Object.fromEntries(unchanged.map(([id]) => [id, null])));
    });
    return true;
  }

  async removeIfEmpty(): Promise<void> {
    const stored = await this.#record.read();
    if (this.#balanceOf(stored).isEmpty) await this.#record.remove(stored);
  }

  /** Whether the record names this snapshot. If not, it never will. */
  async usesSnapshot(id: string): Promise<boolean> {
    const { record, open } = await this.#record.read();
    if (!record || open.snapshot.id === id) return !!record;
    // After this write, the swap of a process that was about to name it fails.
    return this.update((balance) => balance.open.snapshot.id === id);
  }

  #balanceOf(stored: StoredBalance): Balance {
    return new Balance(stored, this.#processId, this.#forms);
  }

  async #writeQueue(): Promise<void> {
    this.#isWriting = true;
    while (this.#queue.length > 0) {
      // Requests that came in the same turn of the event loop share the write.
      await setImmediate();
      const updates = this.#queue.splice(0);
      try {
        const results = await this.#write(updates);
        updates.forEach((update, index) => update.resolve(results[index]));
      } catch (error) {
        this.#latest = undefined;
        for (const update of updates) {
          for (const id of update.ended) this.#forms.delete(id);
          update.reject(error);
        }
      }
      await this.#turn.end();
    }
    this.#isWriting = false;
  }

  /** Swaps even if no step changed anything: that proves that the steps saw the present balance. */
  async #write(updates: Update[]): Promise<unknown[]> {
    if (++this.#writeCount % WRITES_BEFORE_GIVING_WAY === 0) await this.#turn.waitForOthers();
    for (let losses = 0; losses < MOST_LOSSES; losses++) {
      if (losses >= LOSSES_BEFORE_TURN) await this.#turn.take();
      const stored = this.#latest ?? (await this.#record.read());
      const balance = this.#balanceOf(stored);
      if (!stored.record || balance.released > MOST_RELEASED) {
        balance.generation = randomId();
        balance.released = 0;
      }
      const results = updates.map(({ step }) => step(balance));
      this.#latest = await this.#record.write(stored, balance.toStored());
      if (this.#latest) {
        this.#forms = balance.forms;
        return results;
      }
    }
    throw new UploadError(
      'STORAGE_UNAVAILABLE',
      'The state store refuses every change to a quota.',
    );
  }
}
