import type { SharedLog } from './shared-log.js';

/** One run of the handler. It has no `status` until its request is settled. */
export interface HandlerRun {
  id: string;
  pid: number;
  job: string;
  act: 'save' | 'stage' | 'delete' | 'move';
  begunAt: number;
  status?: number;
  /** The keys that it saved, or the tickets that it made. */
  results?: string[];
  /** The names of the files that it set out to move. */
  moved?: string[];
  /** The status that it was asked to fail with, once it has done so. */
  injected?: string;
  /** While it ran, its process logged that it could not record an outcome, or remove a file. */
  mayBeUnrecorded?: boolean;
  mayNotBeUndone?: boolean;
  /** What took its process away before its outcome was recorded. */
  interruption?: string;
  /** Its process died while it may still have been removing what an outage of S3 had left. */
  wasCleaningUp?: boolean;
  hasTransactionEnded?: boolean;
  /** It was interrupted before its transaction had recorded the use of its tickets. */
  mayLeaveTickets?: boolean;
  /** What ended its process, however much later. */
  death?: string;
}

/**
 * What the handlers of all nodes have done. They write it to a file before they go on, so it is
 * never behind a reply, and a kill loses none of it.
 */
export class Journal {
  readonly logged = [];
  /** What `onEvent` has heard. */
  readonly events = [];
  readonly #runs = new Map<string, HandlerRun>();
  readonly #runsByJob = new Map<string, HandlerRun[]>();

  constructor(
    readonly log: SharedLog,
    private readonly onInjected: (entry: { injected: string; point?: string }) => void,
  ) {}

  run(id: string): HandlerRun {
    this.catchUp();
    return this.#runs.get(id);
  }

  runsOf(job: string): HandlerRun[] {
    this.catchUp();
    return this.#runsByJob.get(job) ?? [];
  }

  moversOf(fileName: string): HandlerRun[] {
    this.catchUp();
    return [...this.#runs.values()].filter((run) => run.moved?.includes(fileName));
  }

  /** Gives how many handlers were running. */
  interrupt(pid: number, interruption: string): number {
    this.catchUp();
    const runs = [...this.#runs.values()].filter((run) => run.pid === pid && !run.interruption);
    const unsettled = runs.filter((run) => !run.status || run.mayBeUnrecorded);
    for (const run of unsettled) {
      run.interruption = interruption;
      run.mayLeaveTickets = !run.hasTransactionEnded || run.mayBeUnrecorded;
    }
    return unsettled.filter((run) => !run.status).length;
  }

  noteDeath(pid: number, death: string) {
    for (const run of this.#runs.values()) {
      if (run.pid !== pid) continue;
      run.death ??= death;
      run.wasCleaningUp = run.status === 503 || run.mayNotBeUndone;
    }
  }

  catchUp() {
    for (const entry of this.log.readNew()) this.#add(entry);
  }

  #add(entry) {
    if (entry.logged) return void this.logged.push(entry);
    if (entry.event) return void this.events.push(entry);
    if (entry.injected) this.onInjected(entry);
    if (this.#runs.has(entry.id)) return void Object.assign(this.#runs.get(entry.id), entry);
    this.#runs.set(entry.id, entry);
    this.#runsByJob.set(entry.job, [...(this.#runsByJob.get(entry.job) ?? []), entry]);
  }
}
