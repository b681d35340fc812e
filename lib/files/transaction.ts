import { setMaxListeners } from 'node:events';
import { deferred, finishEach } from '../common/concurrency.js';
import type { Report } from '../common/upload-error.js';

/** One change to the saved files, which a transaction makes final or takes back. */
export interface Change {
  commit?(): Promise<void>;
  undo?(): Promise<void>;
}

/** Changes that stand or fall together: those of `storage.transaction`, or of the `rollback` rule. */
export class Transaction {
  readonly #end = deferred();
  /** Resolves once it has been committed or rolled back. */
  readonly ended = this.#end.promise;
  #isOpen = true;
  readonly #changes: Change[] = [];
  readonly #underWay = new Set<Promise<unknown>>();
  #controller?: AbortController;

  constructor(private readonly report: Report) {}

  get isOpen(): boolean {
    return this.#isOpen;
  }

  /** Aborts when the transaction is rolled back. */
  get signal(): AbortSignal {
    const { signal } = (this.#controller ??= new AbortController());
    setMaxListeners(0, signal);
    return signal;
  }

  add(change: Change): void {
    this.#changes.push(change);
  }

  /** Makes the end wait for this work, which may still add a change. */
  waitFor<T>(work: Promise<T>): Promise<T> {
    const forget = () => this.#underWay.delete(work);
    this.#underWay.add(work);
    work.then(forget, forget);
    return work;
  }

  /** Never throws, since the app's database has committed already. */
  async commit(): Promise<void> {
    for (const result of await this.#close()) {
      if (result.status === 'rejected')
        this.report('A save failed after its transaction had returned', result.reason);
    }
    await this.#apply('commit', 'Committing a change of files failed');
  }

  /** Never throws, so that the error that caused it goes on. */
  async rollBack(): Promise<void> {
    this.#controller?.abort();
    await this.#close();
    await this.#apply('undo', 'Undoing a save failed');
  }

  #close() {
    this.#isOpen = false;
    return Promise.allSettled(this.#underWay);
  }

  async #apply(step: keyof Change, failure: string): Promise<void> {
    await finishEach(this.#changes.splice(0), async (change) =>
      change[step]?.().catch((error) => this.report(failure, error)),
    );
    this.#end.resolve();
  }
}
