import { bytesOf } from '../../support/files.js';
import type { Site } from './site.js';
import { OWNERS } from './terms.js';

/** One visitor's files, from the first request to the last, and all that was said about them. */
export class Job {
  /** `unknown` if the client never heard, or had a right to give up. */
  outcome: 'saved' | 'refused' | 'unknown' = 'unknown';
  /** The keys in every reply, also in one that the client never saw. */
  readonly reported = new Set<string>();
  /** For each of its uploads, when the client last sent a request that was answered for it. */
  readonly lastContacts = new Map<object, number>();
  hasExpired = false;
  fileCount = 1;
  /** The post whose files it replaces, in a transaction. Without one, its files are saved plainly. */
  post?: string;
  readonly #underWay = new Set<Promise<unknown>>();
  readonly #trace = [];
  readonly #begunAt = Date.now();

  constructor(
    readonly site: Site,
    readonly name: string,
    readonly random,
    readonly size: number,
    /** The handler refuses these files, whenever it gets them. */
    readonly isUnwanted: boolean,
  ) {}

  get files() {
    return Array.from({ length: this.fileCount }, (_, index) => {
      const name = `${this.name}_${index}`;
      return { name, bytes: bytesOf(this.size, name) };
    });
  }

  get owner() {
    return OWNERS[parseInt(this.name) % OWNERS.length];
  }

  get runs() {
    return this.site.journal.runsOf(this.name);
  }

  get committedRuns() {
    return this.runs.filter((run) => this.site.database.commitOf(run.id));
  }

  get isBusy() {
    return this.#underWay.size > 0;
  }

  /** Keeps work that the client may not wait for. A failure stays, for `whenQuiet` to throw. */
  track(work) {
    this.#underWay.add(work);
    work.then(
      () => this.#underWay.delete(work),
      () => {},
    );
    return work;
  }

  async whenQuiet() {
    while (this.isBusy) await Promise.all(this.#underWay);
  }

  /** For a file in a few requests. */
  blockLength() {
    return 1 + Math.floor(this.size / 5) + this.random.below(this.size / 2);
  }

  note(text) {
    this.#trace.push(`${Date.now() - this.#begunAt} ms: ${text}`);
  }

  /** A broken promise fails the run, with the story of the job. */
  check(isKept, failure) {
    if (isKept) return;
    const runs = this.runs.map((run) =>
      JSON.stringify({ ...run, begunAt: run.begunAt - this.#begunAt }),
    );
    const logged = this.site.journal.logged
      .filter(({ logged }) => !/no room left|unavailable|taken over/.test(logged))
      .slice(-5)
      .map(({ at, pid, logged }) => `${at - this.#begunAt} ms: ${pid} logged ${logged}`);
    const title = `${this.name} (${this.size} bytes, rollback ${this.site.hasRollback}): ${failure}`;
    throw new Error([title, ...this.#trace.slice(-60), ...runs, ...logged].join('\n'));
  }
}

/** The job and the file that a key such as `3-14_0 (1)` stands for. */
export function parseKey(key) {
  const [, fileName, jobName] = /^(?:\w+\/)*((\d+-\d+)_\d+)( \(\d+\))?$/.exec(key) ?? [];
  return { fileName, jobName };
}
