import { setTimeout as sleep } from 'node:timers/promises';
import { Semaphore } from '../../../lib/common/concurrency.js';
import { cleanUp } from '../../support/files.js';
import { auditBoard } from './audit-board.js';
import { auditFiles, auditLeftovers } from './audit.js';
import { auditEvents, auditShares } from './audit-owners.js';
import { Counts } from './counts.js';
import type { Job } from './job.js';
import { NETWORK_FAULTS } from './network.js';
import { operate, type Operator } from './operator.js';
import { Site } from './site.js';
import { TRANSACTIONS, visit } from './visitor.js';

export interface Profile {
  name: string;
  expireAfterMs: number;
  visitors: number;
  /** Its seeds' share of the faults. Those with many restarts cost far more for each. */
  weight: number;
  operators: Operator[];
  /** Gives the nodes' options, views of what is stored, and the switches for the operators. */
  openStore(faults: number): any;
}

const REQUEST_FAULTS = [...NETWORK_FAULTS, 'handler4xx', 'handler5xx', 'ticketRace'];
const TIME_TO_FINISH_MS = 120_000;
const DAY_MS = 24 * 3_600_000;

/**
 * Declares one test for each seed, and prints the sums. Seeds take the profiles in turn.
 * FAULTS is the least number of faults in all, SEEDS the number of seeds, SEED the first of them,
 * PROFILE the only profile to use, and STORMS how many seeds inject faults at the same time.
 * TRANSACTIONS is the percentage of uploads that are saved in a transaction.
 */
export function faultRun(profiles: Profile[], defaults: { faults: number; seeds: number }) {
  const { FAULTS = defaults.faults, SEEDS = defaults.seeds, SEED = 1, STORMS = 2 } = process.env;
  const chosen = profiles.filter(({ name }) => name === (process.env.PROFILE ?? name));
  const profileOf = (seed) => chosen[seed % chosen.length];
  const seeds = Array.from({ length: Number(SEEDS) }, (_, index) => Number(SEED) + index);
  const totalWeight = seeds.reduce((sum, seed) => sum + profileOf(seed).weight, 0);
  const storms = new Semaphore(Number(STORMS));
  const passed: Site[] = [];

  for (const seed of seeds) {
    const profile = profileOf(seed);
    const faults = Math.ceil((Number(FAULTS) * profile.weight) / totalWeight);
    const run = async () => {
      const site = await runSeed(seed, profile, faults, storms);
      passed.push(site);
      print(`Seed ${seed}, ${profile.name}`, [site]);
    };
    const title = `keeps every promise through ${faults} faults (seed ${seed}, ${profile.name})`;
    // Jest shows a failure only when all seeds have ended, which can be long after.
    const show = (error) => (process.stdout.write(`FAILED: ${title}\n${error.stack}\n`), error);
    it.concurrent(title, () => run().catch((error) => Promise.reject(show(error))), DAY_MS);
  }

  afterAll(async () => {
    print(`${passed.length} of ${SEEDS} seeds passed`, passed);
    await cleanUp();
  }, 600_000);
}

async function runSeed(seed, profile: Profile, faults, storms: Semaphore) {
  const jobs: Job[] = [];
  let site: Site;
  try {
    await storms.run(async () => {
      site = new Site(seed, profile, await profile.openStore(faults));
      await Promise.all([site.start(0), site.start(1)]);
      const begunAt = Date.now();
      await storm(site, faults, jobs);
      site.work.add('seconds of storm', Math.round((Date.now() - begunAt) / 1000));
    });
    await auditLeftovers(site);
    await auditFiles(site, jobs);
    await auditBoard(site, jobs);
    auditEvents(site, jobs);
    await auditShares(site);
    return site;
  } finally {
    await site?.stop();
  }
}

/** Lasts until there were enough faults, one of each kind, and a move. Then every job must finish. */
async function storm(site: Site, faults, jobs: Job[]) {
  const { operators, visitors } = site.profile;
  const kinds = [...REQUEST_FAULTS, ...operators.flatMap(({ faults }) => Object.keys(faults))];
  const operating = operators.map((operator) => operate(site, operator));
  const visiting = Array.from({ length: visitors }, (_, id) => visit(site, id, jobs));
  const actors = Promise.all([...operating, ...visiting]).then(() => awaitStragglers(jobs));
  const isEnough = () =>
    site.faults.total >= faults &&
    kinds.every((kind) => site.faults.byKind[kind]) &&
    (TRANSACTIONS === 0 ||
      site.database.commits.some(({ run }) => site.journal.run(run).moved?.length));
  try {
    while (!isEnough()) {
      await Promise.race([actors, sleep(200)]);
      site.journal.catchUp();
    }
  } finally {
    site.isStormy = false;
    await Promise.allSettled(operating);
  }
  const isLate = await Promise.race([actors, sleep(TIME_TO_FINISH_MS, true, { ref: false })]);
  if (isLate) jobs.find((job) => job.isBusy).check(false, 'it never finished');
}

async function awaitStragglers(jobs: Job[]) {
  for (const job of jobs) await job.whenQuiet();
}

function print(title, sites: Site[]) {
  const sum = (name) => {
    const counts = new Counts();
    for (const site of sites) counts.addAll(site[name]);
    return counts;
  };
  const lines = ['faults', 'points', 'windows', 'work'].map((name) => `  ${name}: ${sum(name)}\n`);
  process.stdout.write(`${title}: ${sum('faults').total} faults\n${lines.join('')}`);
}
