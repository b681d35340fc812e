import { randomBytes } from 'node:crypto';
import { form, FORM_TYPE } from '../../../support/http.js';
import { AUTH_KEY, checksumOf, Exts } from '../../../support/x5.js';
import type { Job } from '../job.js';
import { HANDLER_REFUSES } from '../terms.js';
import { faultsFor, send, withByteChanged } from '../network.js';
import { Position } from '../position.js';

/** As our client does: under a key of its own making, and without asking first. */
export const sendUnderOwnKey = (job: Job, headers) =>
  sendByExts(job, headers, `new-${randomBytes(16).toString('hex')}`);

/**
 * Keeps trying, as X5 does, and gives the handler's verdict. Each block has another length, also
 * one that is sent again, as with `blockSize: 'auto'`.
 */
export async function sendByExts(job: Job, headers, key = '') {
  const [{ name, bytes }] = job.files;
  const exts = new Exts('', name, bytes, { key, withChecksum: job.random.oneIn(2) });
  const position = new Position(job);

  async function ask(request) {
    const askedAt = Date.now();
    const all = { ...headers, 'content-type': FORM_TYPE };
    // Preparing retires an own key that has stored nothing, so a block that is late with it gets 404.
    const refusals = key && exts.key === key ? [404, 409] : [409];
    const reply = await send(job, { ...request, headers: all, refusals });
    const [, given, offset] = /^key=([\w-]+);size=(\d+)$/.exec(reply.text) ?? [];
    if (given) {
      position.moveTo(Number(offset), askedAt);
      Object.assign(exts, { key: given, offset: position.offset });
    }
    return reply;
  }

  /** Our client asks this beside a last block that is silent. It must disturb nothing. */
  async function check() {
    const body = form(AUTH_KEY, exts.actionField('checking'));
    const { status, text } = await ask({ label: 'check', body, faults: [] });
    job.check(status !== 200 || /^(finishing|idle)$/.test(text), `checking gave "${text}"`);
  }

  function sendBlock(length) {
    const block = bytes.subarray(exts.offset, exts.offset + length);
    const body = exts.blockBody(length);
    const changed = () => ({
      bytes: withByteChanged(block, job.random),
      checksum: checksumOf(block),
    });
    const canDamage = exts.withChecksum && block.length > 0;
    const damage = canDamage ? () => exts.blockBody(length, changed()) : undefined;
    const label = `block ${exts.offset}+${block.length}`;
    if (key && job.random.oneIn(3)) job.track(check());
    return ask({ label, body, damage, faults: faultsFor({ body, damage }) });
  }

  /** Asks until the server has agreed. The upload may have ended otherwise by then. */
  async function cancel() {
    const body = form(AUTH_KEY, exts.actionField('cancelling'));
    let reply;
    do reply = await ask({ label: 'cancel', body, faults: faultsFor({ body }) });
    while (reply.status !== 200);
    job.site.work.add('uploads cancelled');
    return { status: 0 };
  }

  // A small file goes in one request. A larger one starts with a short block, to measure the line.
  while (key && exts.key === key) {
    const length = job.random.oneIn(4) ? job.blockLength() : Math.max(1, bytes.length);
    const reply = await sendBlock(length);
    if (length >= bytes.length && reply.status === 200) return reply;
    if (reply.status === HANDLER_REFUSES) return reply;
    if (job.random.oneIn(2)) break;
  }

  for (;;) {
    if (key && job.random.oneIn(12)) return cancel();
    const body = form(AUTH_KEY, exts.actionField('preparing'));
    let reply = await ask({ label: 'prepare', body, faults: ['repeat'] });
    // A block that got no reply may be sent again without asking first.
    while (reply.status === 200 || (reply.status === 0 && exts.key && !job.random.oneIn(3))) {
      const length = job.blockLength();
      const isLast = exts.offset + length >= bytes.length;
      reply = await sendBlock(length);
      if (isLast && reply.status === 200) return reply;
    }
    if (reply.status === HANDLER_REFUSES) return reply;
  }
}
