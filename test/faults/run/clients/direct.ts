import { setTimeout as sleep } from 'node:timers/promises';
import { Direct } from '../../../support/direct.js';
import { field, form, FORM_TYPE, stall } from '../../../support/http.js';
import { AUTH_KEY } from '../../../support/x5.js';
import type { Job } from '../job.js';
import { faultsFor, send } from '../network.js';
import { Position } from '../position.js';
import { HANDLER_REFUSES } from '../terms.js';

/** Sends the parts to the bucket, keeps trying as our client does, and gives the handler's verdict. */
export async function sendDirectly(job: Job, headers) {
  const [{ name, bytes }] = job.files;
  const direct = new Direct('', name, bytes);
  const position = new Position(job);
  const ask = (label, body, faults = faultsFor({ body })) => {
    const all = { ...headers, 'content-type': FORM_TYPE };
    return send(job, { label, headers: all, body, faults, refusals: [404, 409] });
  };

  async function prepare() {
    const body = form(AUTH_KEY, field('DEXT_DIRECT', '1'), direct.actionField('preparing'));
    const { status, text } = await ask('prepare', body, ['repeat']);
    if (status !== 200) return;
    direct.key = /^key=([\w-]+);/.exec(text)[1];
    job.check(direct.isDirect, 'the server chose EXTS');
  }

  /** Says whether the bucket has every part, as far as this client knows. */
  async function sendParts() {
    const askedAt = Date.now();
    const { status, text } = await ask('sign', direct.body('signing'));
    if (status === 404) {
      position.lose();
      direct.key = '';
    }
    if (status !== 200) return false;
    const { partSize, missing, urls } = JSON.parse(text);
    Object.assign(direct, { partSize, missing, urls: { ...direct.urls, ...urls } });
    const lacking = direct.missing.reduce((sum, number) => sum + direct.partOf(number).length, 0);
    position.moveTo(bytes.length - lacking, askedAt);
    const statuses = await Promise.all(direct.missing.map((number) => put(job, direct, number)));
    return statuses.every((status) => status === 200);
  }

  for (;;) {
    if (!direct.key) await prepare();
    else if (await sendParts()) {
      const reply = await ask('complete', direct.body('completing'));
      if (reply.status === 200) replaceLate(job, direct);
      if (reply.status === 200 || reply.status === HANDLER_REFUSES) return reply;
    }
  }
}

/** Any failure is allowed: the way to the bucket meets the same faults as the nodes' calls. */
async function put(job: Job, direct: Direct, number) {
  const { random, site } = job;
  if (site.isStormy && random.oneIn(4)) {
    const part = direct.partOf(number);
    const sending = stall(direct.urls[number], part, random.below(part.length), {}, 'PUT');
    await Promise.race([sending.written, sending.reply]);
    sending.cut();
    site.faults.add('cutPart');
    return 0;
  }
  const { status } = await direct.put(number).catch(() => ({ status: 0 }));
  job.note(`PUT ${number}: ${status}`);
  if (status !== 200) await sleep(50 + random.below(200));
  return status;
}

/** A URL that is still valid must not change a file that has been judged. The audit compares it. */
function replaceLate(job: Job, direct: Direct) {
  const number = Object.keys(direct.urls).at(-1);
  const other = Buffer.alloc(direct.partOf(number).length);
  const count = () => job.site.faults.add('latePart');
  job.track(direct.put(number, other).then(count, () => {}));
}
