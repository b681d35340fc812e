import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { inParallel } from '../../../lib/common/concurrency.js';
import { LEASE_MS } from '../../../lib/resumable/lease-terms.js';
import { bytesOf, openFilesUnder } from '../../support/files.js';
import { isOnBoard } from './audit-board.js';
import { type Job, parseKey } from './job.js';
import type { Site } from './site.js';

const hasSucceeded = (run) => run.status < 400;
const wasKilled = (run) => !run.status && run.interruption;

/** Holds what is in the store against what the clients heard and the handlers did. */
export async function auditFiles(site: Site, jobs: Job[]) {
  let keysByJob = await listByJob(site, jobs);
  const hasStrays = (job) => straysOf(job, keysByJob.get(job.name)).length > mostStraysOf(job);
  // After an outage of S3, a node goes on with its clean-up at pauses of up to a minute.
  for (let tries = 0; tries < 14 && jobs.some(hasStrays); tries++) {
    await sleep(5000);
    keysByJob = await listByJob(site, jobs);
  }
  await inParallel(jobs, async (job) => {
    const stored = keysByJob.get(job.name);
    checkHandledOnce(job);
    checkRefusal(job);
    if (job.post) return job.check(stored.length === 0, 'it was saved outside its folder');
    await checkWhole(job, stored);
    checkOutcome(job, stored);
    checkNoStrays(job, stored);
    site.work.add('files compared', stored.length);
  });
}

async function listByJob({ store }: Site, jobs: Job[]) {
  const keysByJob = new Map(jobs.map((job) => [job.name, []]));
  for (const key of await store.saved()) {
    if (isOnBoard(key)) continue;
    const keys = keysByJob.get(parseKey(key).jobName);
    assert(keys, `"${key}" is in the store, and nobody sent it`);
    keys.push(key);
  }
  return keysByJob;
}

/** Also a file that nobody was told of is whole. */
async function checkWhole(job: Job, stored) {
  for (const key of job.reported) job.check(stored.includes(key), `reported "${key}" is missing`);
  for (const key of stored) {
    const bytes = await job.site.store.read(key);
    job.check(bytes.equals(bytesOf(job.size, parseKey(key).fileName)), `"${key}" is damaged`);
  }
}

function checkRefusal(job: Job) {
  if (job.outcome === 'refused')
    job.check(!job.runs.some(hasSucceeded), 'it was refused or cut, and its handler succeeded');
}

function checkOutcome(job: Job, stored) {
  const names = new Set(stored.map((key) => parseKey(key).fileName));
  if (job.outcome === 'saved') job.check(names.size === job.fileCount, 'a saved file is missing');
  if (stored.length > names.size)
    job.site.windows.add('files saved twice', stored.length - names.size);
}

/** An upload has one handler that succeeds, and a ticket one winner, but for interrupted ones. */
export function checkHandledOnce(job: Job) {
  for (const act of ['stage', 'save']) {
    const wins = job.runs.filter((run) => run.act === act && hasSucceeded(run));
    const count = wins.filter((run) => !run.interruption).length;
    job.check(count <= 1 || job.hasExpired, `${count} handlers succeeded with their ${act}`);
  }
}

function checkNoStrays(job: Job, stored) {
  const strays = straysOf(job, stored);
  job.check(strays.length <= mostStraysOf(job), `left behind: ${strays.join(', ')}`);
  if (strays.length === 0) return;
  const cause = job.runs.some(wasKilled) ? 'inside a handler' : 'after an outage';
  job.site.windows.add(`files left by a kill ${cause}`, strays.length);
}

/** The files that no success accounts for. */
function straysOf(job: Job, stored) {
  const kept = [...job.reported, ...job.runs.filter(hasSucceeded).flatMap((run) => run.results)];
  return stored.filter((key) => !kept.includes(key));
}

/** Only a process that died can leave one. */
function mostStraysOf({ runs, fileCount }: Job) {
  const saves = runs.filter((run) => run.act === 'save');
  return fileCount * saves.filter((run) => wasKilled(run) || run.wasCleaningUp).length;
}

/** Once everything has expired, nothing temporary is left, and no node has a file open. */
export async function auditLeftovers({ store, nodes, profile }: Site) {
  // A record lives for its expiry and two leases, and the debris of its removal as long again.
  const deadline = Date.now() + 3 * profile.expireAfterMs + 2 * LEASE_MS + 30_000;
  const find = async () => [
    ...(await store.leftovers()),
    ...nodes.flatMap((node) => openFilesUnder(store.dir, node.pid)).map((file) => `open ${file}`),
  ];
  while ((await find()).length > 0 && Date.now() < deadline) await sleep(2000);
  const left = await find();
  assert(left.length === 0, `Left after expiry: ${left.slice(0, 20).join(', ')}`);
}
