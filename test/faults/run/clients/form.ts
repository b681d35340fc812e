import { file, form, FORM_TYPE } from '../../../support/http.js';
import { orafForm } from '../../../support/x5.js';
import type { Job } from '../job.js';
import { send } from '../network.js';

/** A form is sent once: to the server, a second one would be another upload. */
export function sendForm(job: Job, headers) {
  const { random, site } = job;
  // Without rollback, one save that fails is meant to leave the others.
  if (site.hasRollback || (job.post && !headers['x-act'])) job.fileCount = 1 + random.below(3);
  const body = random.oneIn(2)
    ? orafForm(job.files)
    : form(job.files.map(({ name, bytes }) => file('file', name, bytes)));
  return send(job, {
    label: 'form',
    headers: { ...headers, 'content-type': FORM_TYPE },
    body,
    faults: ['cut'],
    isPatient: true,
  });
}
