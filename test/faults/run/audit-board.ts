import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { inParallel } from '../../../lib/common/concurrency.js';
import { bytesOf } from '../../support/files.js';
import { request } from '../../support/http.js';
import { type Job, parseKey } from './job.js';
import type { HandlerRun } from './journal.js';
import type { Site } from './site.js';
import { BOARD, storeOf } from './terms.js';

export const isOnBoard = (key) => key.startsWith(`${BOARD}/`) || !!storeOf(key);

/** After one pass of `orphans`, the files that transactions saved are the database's rows, exactly. */
export async function auditBoard(site: Site, jobs: Job[]) {
  const jobsByName = new Map(jobs.map((job) => [job.name, job]));
  const jobOf = (runId) => jobsByName.get(site.journal.run(runId).job);
  await removeOrphans(site, jobsByName);

  const stored = new Set<string>((await site.store.saved()).filter(isOnBoard));
  await inParallel(site.database.rows, async ({ key, run }) => {
    const job = jobOf(run);
    job.check(stored.delete(key), `the row "${key}" of run ${run} has no file of its own`);
    const { fileName, jobName } = parseKey(key);
    const expected = fileName ? bytesOf(jobsByName.get(jobName).size, fileName) : Buffer.from(run);
    job.check(expected.equals(await site.store.read(key)), `"${key}" is not its row's file`);
    site.work.add(`rows compared in ${storeOf(key) ?? 'the default store'}`);
  });
  assert(stored.size === 0, `Files without a row: ${[...stored].slice(0, 20).join(', ')}`);

  for (const { run, added, removed } of site.database.commits) {
    const { act } = site.journal.run(run);
    const change = act !== 'save' ? act : removed.length > 0 ? 'edit' : 'add';
    if (added.length + removed.length > 0) site.work.add(`commits that ${change}`);
  }
  for (const job of jobs.filter((job) => job.post)) checkCommits(job);
}

function checkCommits(job: Job) {
  const { committedRuns, site } = job;
  const added = committedRuns.flatMap((run) => site.database.commitOf(run.id).added);
  for (const key of job.reported) job.check(added.includes(key), `reported "${key}" had no row`);
  if (job.outcome === 'saved') job.check(committedRuns.length > 0, 'it was never committed');
  if (job.fileCount > 0 && committedRuns.length > 1) site.windows.add('files committed twice');
}

/** It would hide a transaction that cleans up badly, so each orphan must have its cause. */
async function removeOrphans(site: Site, jobsByName: Map<string, Job>) {
  const url = `${site.nodes[0].origin}/orphans`;
  // After an outage of S3, a node goes on with its clean-up at pauses of up to a minute.
  for (let tries = 14; ; tries--, await sleep(5000)) {
    const orphans = [];
    for (const key of JSON.parse((await request(url)).text))
      orphans.push({ key, ...(await explain(site, key, jobsByName)) });
    const unexplained = orphans.find(({ cause }) => !cause);
    if (unexplained && tries > 0 && site.store.cleansUpLate) continue;
    unexplained?.job.check(false, `"${unexplained.key}" was left behind. ${unexplained.story}`);

    return inParallel(orphans, async ({ key, cause }) => {
      site.windows.add(`orphans of ${cause}`);
      await request(`${url}?${new URLSearchParams({ key })}`, { method: 'DELETE' });
    });
  }
}

/** Only a process that died can leave one: a file that it had saved, or was yet to remove. */
async function explain({ database, journal, store }: Site, key, jobsByName: Map<string, Job>) {
  const { jobName, fileName } = parseKey(key);
  const savers = jobName
    ? [...journal.runsOf(jobName), ...journal.moversOf(fileName)]
    : [journal.run(String(await store.read(key)))];
  assert(savers[0], `"${key}" is in the store, and no handler saved it`);
  const isItsRow = (row) => row.key === key && savers.some((run) => run.id === row.run);
  const removers = database.commits
    .filter(({ removed }) => removed.some(isItsRow))
    .map(({ run }) => journal.run(run));
  const causes = [
    ...savers.filter((run) => run.act !== 'stage' && !database.commitOf(run.id)).map(deathOf),
    // A removal is not flushed to the disk.
    ...removers.map((run) => deathOf(run) ?? (run.death === 'power cut' && 'a power cut')),
  ];
  const story = `Its row was removed by ${JSON.stringify(removers)}`;
  return { cause: causes.find(Boolean), job: jobsByName.get(savers[0].job), story };
}

function deathOf(run: HandlerRun) {
  if (run.death && !run.hasTransactionEnded) return 'a kill inside a transaction';
  return run.wasCleaningUp ? 'a kill after an outage' : undefined;
}
