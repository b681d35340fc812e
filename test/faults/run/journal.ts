import fs from 'node:fs';
import { defer, KiB, scratch } from '../../support/files.js';

/** One run of the handler. It has no `status` until its request is settled. */
export interface HandlerRun {
  pid: number;
  job: string;
  act: 'save' | 'stage';
  begunAt: number;
  status?: number;
  /** The keys that it saved, or the tickets that it made. */
  results?: string[];
  /** The status that it was asked to fail with, once it has done so. */
  injected?: string;
  /** While it ran, its process logged that it could not record an outcome, or undo a save. */
  mayBeUnrecorded?: boolean;
  mayNotBeUndone?: boolean;
  /** What took its process away before its outcome was recorded. */
  interruption?: string;
  /** Its process died while it may still have been removing what an outage of S3 had left. */
  wasCleaningUp?: boolean;
}

/**
 * What the handlers of all nodes have done. They write it to a file before they go on, so it is
 * never behind a reply, and a kill loses none of it.
 */
export class Journal {
  readonly path = `${scratch()}/journal`;
  readonly logged = [];
  readonly #runs = new Map<string, HandlerRun>();
  readonly #runsByJob = new Map<string, HandlerRun[]>();
  readonly #file = fs.openSync(this.path, 'w+');
  readonly #buffer = Buffer.alloc(64 * KiB);
  #unfinishedLine = '';

  constructor(private readonly onInjected: (status: string) => void) {
    defer(() => fs.closeSync(this.#file));
  }

  runsOf(job: string): HandlerRun[] {
    this.catchUp();
    return this.#runsByJob.get(job) ?? [];
  }

  /** Gives how many handlers were running. */
  interrupt(pid: number, interruption: string): number {
    this.catchUp();
    const runs = [...this.#runs.values()].filter((run) => run.pid === pid && !run.interruption);
    const unsettled = runs.filter((run) => !run.status || run.mayBeUnrecorded);
    for (const run of unsettled) run.interruption = interruption;
    return unsettled.filter((run) => !run.status).length;
  }

  noteDeath(pid: number) {
    for (const run of this.#runs.values()) {
      const metOutage = run.status === 503 || run.mayNotBeUndone;
      if (run.pid === pid && metOutage) run.wasCleaningUp = true;
    }
  }

  catchUp() {
    for (let length; (length = fs.readSync(this.#file, this.#buffer));) {
      const lines = (this.#unfinishedLine + this.#buffer.toString('latin1', 0, length)).split('\n');
      this.#unfinishedLine = lines.pop();
      for (const line of lines) this.#add(JSON.parse(line));
    }
  }

  #add({ id, ...entry }) {
    if (entry.logged) return void this.logged.push(entry);
    if (entry.injected) this.onInjected(entry.injected);
    if (this.#runs.has(id)) return void Object.assign(this.#runs.get(id), entry);
    const run = entry as HandlerRun;
    this.#runs.set(id, run);
    this.#runsByJob.set(run.job, [...(this.#runsByJob.get(run.job) ?? []), run]);
  }
}
