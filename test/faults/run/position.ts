import type { Job } from './job.js';
import { HANDLER_REFUSES } from './terms.js';

/** Where one upload stands, as its client was told. No acknowledged byte is asked for again. */
export class Position {
  offset = 0;

  constructor(private readonly job: Job) {}

  moveTo(offset, askedAt) {
    if (offset < this.offset) this.#checkLoss(`fell back from ${this.offset} to ${offset}`);
    this.offset = offset;
    this.job.lastContacts.set(this, askedAt);
  }

  /** The server no longer knows the upload. */
  lose() {
    this.#checkLoss(`was lost at ${this.offset}`);
    this.offset = 0;
  }

  #checkLoss(loss) {
    const { job } = this;
    const { site, runs } = job;
    if (runs.some((run) => Number(run.injected) === HANDLER_REFUSES)) return;
    // A commit is final, so the bytes are used though the request then failed.
    if (job.committedRuns.some((run) => run.injected || run.interruption)) {
      return site.windows.add('uploads begun again after a commit');
    }
    // Without rollback a save takes the bytes away, and only the receipt says where they went.
    const isMoved = !site.hasRollback && !job.post;
    if (isMoved && runs.some((run) => run.act === 'save' && run.interruption)) {
      return site.windows.add('uploads begun again after an interrupted save');
    }
    // A join that finds one piece expired drops the others.
    const silence = Date.now() - Math.min(...job.lastContacts.values());
    job.hasExpired ||= silence >= site.profile.expireAfterMs;
    job.check(job.hasExpired, `the upload ${loss}, ${silence} ms after it was last answered for`);
    site.windows.add('uploads that expired unattended');
  }
}
