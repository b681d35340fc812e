import { KiB } from '../../support/files.js';
import { sendByExts } from './clients/exts.js';
import { sendForm } from './clients/form.js';
import { useTickets } from './clients/tickets.js';
import { sendByTus, sendInPieces } from './clients/tus.js';
import { Job } from './job.js';
import { resultsOf } from './network.js';
import type { Site } from './site.js';

const WIRES = { form: sendForm, EXTS: sendByExts, tus: sendByTus, 'tus pieces': sendInPieces };
const WIRE_MIX = ['form', 'form', 'EXTS', 'EXTS', 'EXTS', 'tus', 'tus', 'tus', 'tus pieces'];

/** Uploads one job after another while the run is stormy, and finishes the last. */
export async function visit(site: Site, id, jobs: Job[]) {
  const random = site.random(id);
  for (let count = 0; site.isStormy; count++) {
    const job = new Job(site, `${id}-${count}`, random, sizeFor(site, random), random.oneIn(12));
    jobs.push(job);
    await job.track(upload(job));
  }
}

/** Most files are small, since a fault in a large one proves no more and costs more. */
function sizeFor({ store }: Site, random) {
  if (random.oneIn(15)) return random.below(2);
  return random.below(random.oneIn(50) ? store.largestFile : 12 * KiB);
}

async function upload(job: Job) {
  const wire = job.random.pick(WIRE_MIX);
  const act = job.random.oneIn(4) ? 'stage' : 'save';
  job.site.work.add(`${wire} to ${act}`);
  const reply = await WIRES[wire](job, act === 'stage' ? { 'x-stage': 1 } : {});
  if (reply.status >= 400 || reply.wasCut) job.outcome = 'refused';
  if (reply.status >= 400 || reply.status === 0) return;

  const results = resultsOf(reply, act);
  job.check(results?.length === job.fileCount, `success came with the reply "${reply.text}"`);
  if (act === 'stage') await useTickets(job, results);
  else job.outcome = 'saved';
}
