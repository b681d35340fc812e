import { KiB, MiB } from '../../support/files.js';
import { sendDirectly } from './clients/direct.js';
import { sendByExts, sendUnderOwnKey } from './clients/exts.js';
import { sendForm } from './clients/form.js';
import { changePost } from './clients/post-change.js';
import { useTickets } from './clients/tickets.js';
import { sendByTus, sendInPieces } from './clients/tus.js';
import { Job } from './job.js';
import { resultsOf } from './network.js';
import type { Site } from './site.js';

const WIRES = {
  form: sendForm,
  EXTS: sendByExts,
  'own key': sendUnderOwnKey,
  tus: sendByTus,
  'tus pieces': sendInPieces,
  direct: sendDirectly,
};
const WIRE_MIX = [
  'form',
  'form',
  'EXTS',
  'EXTS',
  'EXTS',
  'tus',
  'tus',
  'tus',
  'tus pieces',
  'own key',
  'own key',
];
const CHANGES = ['delete', 'move', 'move'];

const LEAST_DIRECT_SIZE = 5 * MiB + 1;
export const TRANSACTIONS = Number(process.env.TRANSACTIONS ?? 50);

/** Uploads one job after another while the run is stormy, and finishes the last. */
export async function visit(site: Site, id, jobs: Job[]) {
  const random = site.random(id);
  for (let count = 0; site.isStormy; count++) {
    const wire = wireFor(site, random, id);
    const size = sizeFor(site, random, wire);
    const job = new Job(site, `${id}-${count}`, random, size, random.oneIn(12));
    jobs.push(job);
    job.post = postFor(job);
    const isChange = job.post && job.post !== job.name && random.oneIn(2);
    await job.track(isChange ? changePost(job, random.pick(CHANGES)) : upload(job, wire));
  }
}

/** A direct upload has to be large, so a few visitors make all of them. */
function wireFor({ profile }: Site, random, id) {
  return id < (profile.directVisitors ?? 0) ? 'direct' : random.pick(WIRE_MIX);
}

/** A new post, or one of the latest, so that edits of one post meet. */
function postFor({ site, random, name }: Job) {
  if (random.below(100) >= TRANSACTIONS) return undefined;
  const { latestPosts } = site.database;
  return latestPosts.length > 0 && random.oneIn(2) ? random.pick(latestPosts) : name;
}

/** Most files are small, since a fault in a large one proves no more and costs more. */
function sizeFor({ store }: Site, random, wire) {
  if (wire === 'direct') return LEAST_DIRECT_SIZE + random.below(12 * KiB);
  if (random.oneIn(15)) return random.below(2);
  return random.below(random.oneIn(50) ? store.largestFile : 12 * KiB);
}

async function upload(job: Job, wire) {
  const act = job.random.oneIn(4) ? 'stage' : 'save';
  job.site.work.add(`${wire} to ${act}`);
  const reply = await WIRES[wire](job, act === 'stage' ? { 'x-act': act } : {});
  if (reply.status >= 400 || reply.wasCut) job.outcome = 'refused';
  if (reply.status >= 400 || reply.status === 0) return;

  const results = resultsOf(reply, act);
  job.check(results?.length === job.fileCount, `success came with the reply "${reply.text}"`);
  if (act === 'stage') await useTickets(job, results);
  else job.outcome = 'saved';
}
