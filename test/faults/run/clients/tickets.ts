import { setTimeout as sleep } from 'node:timers/promises';
import { checkHandledOnce } from '../audit.js';
import type { Job } from '../job.js';
import { HANDLER_REFUSES } from '../terms.js';
import { faultsFor, send } from '../network.js';

const [UNKNOWN, IN_USE] = [400, 409];

/** Races requests for the tickets, some of which fail, until the tickets are used up. */
export async function useTickets(job: Job, tickets) {
  const { random, site } = job;
  for (;;) {
    const racers = site.isStormy ? 1 + random.below(3) : 1;
    const replies = await Promise.all(Array.from({ length: racers }, () => use(job, tickets)));
    const statuses = replies.map(({ status }) => status).filter(Boolean);
    if (statuses.length > 1) site.faults.add('ticketRace');
    checkHandledOnce(job);
    checkCommittedOnce(job);
    if (statuses.includes(UNKNOWN)) return judgeLoss(job, tickets);
    if (statuses.includes(IN_USE)) await sleep(random.below(100));
  }
}

function use(job: Job, tickets) {
  const { random, site } = job;
  const attachments = random.oneIn(2) ? tickets : [...tickets].reverse();
  const body = Buffer.from(JSON.stringify({ attachments }));
  const headers = {
    'content-type': 'application/json',
    ...(site.isStormy && random.oneIn(8) && { 'x-fail': HANDLER_REFUSES }),
  };
  const isUsed = job.reported.size > 0 || job.committedRuns.length > 0;
  const faults = isUsed ? [] : faultsFor({ body });
  return send(job, { label: 'use', headers, body, faults, refusals: [UNKNOWN, IN_USE] });
}

/** A transaction that has returned has used its tickets up, whatever becomes of its request. */
function checkCommittedOnce(job: Job) {
  const { length } = job.committedRuns.filter((run) => !run.mayLeaveTickets);
  job.check(length <= 1, `${length} transactions committed one ticket`);
}

/** A ticket is gone only once it is used, in which case the audit looks for its file, or expired. */
function judgeLoss(job: Job, tickets) {
  const { runs, site } = job;
  const uses = runs.filter((run) => run.act === 'save');
  const issue = runs.find((run) => run.results?.includes(tickets[0]));
  const silence = Date.now() - Math.max(...[issue, ...uses].map((run) => run.begunAt));
  const mayHaveWon = job.post
    ? job.committedRuns.length > 0
    : uses.some((run) => !(run.status >= 400));
  if (!mayHaveWon && silence >= site.profile.expireAfterMs) {
    return site.windows.add('tickets that expired unattended');
  }
  job.check(mayHaveWon, `the ticket was lost unused, ${silence} ms after its last handler`);
  job.outcome = 'saved';
}
