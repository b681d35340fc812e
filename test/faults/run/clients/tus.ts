import { encodeMetadata } from '../../../support/tus.js';
import type { Job } from '../job.js';
import { HANDLER_REFUSES } from '../terms.js';
import { isSuccess, sendTus, TusUpload } from './tus-upload.js';

const metadataOf = (filename) => ({
  'upload-metadata': encodeMetadata({ filename, field: 'file' }),
});

/** Keeps trying, and gives the handler's verdict. */
export async function sendByTus(job: Job, headers) {
  const [{ name, bytes }] = job.files;
  // With its length, the POST of an empty file would bring all of it.
  const lengthComes = job.size ? job.random.pick(['first', 'first', 'last', 'late']) : 'late';
  const allHeaders = { always: headers, atCreation: metadataOf(name) };
  const upload = new TusUpload(job, bytes, allHeaders, lengthComes);
  for (;;) {
    const reply = await upload.complete();
    if (reply.text) return reply;
    // A HEAD has said that it is complete, so the handler's reply must be there.
    const request = { label: 'GET', method: 'GET', path: upload.path, refusals: [404] };
    const kept = await sendTus(job, request);
    if (isSuccess(kept)) return kept;
  }
}

/** As tus-js-client does, it asks after its pieces before each try at joining them. */
export async function sendInPieces(job: Job, headers) {
  const [{ name, bytes }] = job.files;
  const middle = job.random.below(bytes.length);
  const pieces = [bytes.subarray(0, middle), bytes.subarray(middle)].map(
    (part) => new TusUpload(job, part, { always: {}, atCreation: { 'upload-concat': 'partial' } }),
  );
  for (;;) {
    await Promise.all(pieces.map((piece) => piece.complete()));
    const list = pieces.map(({ path }) => path).join(' ');
    const reply = await sendTus(job, {
      label: 'join',
      headers: { ...headers, ...metadataOf(name), 'upload-concat': `final;${list}` },
      refusals: job.hasExpired ? [400, 404, 409] : [404, 409],
    });
    // If one piece of an interrupted join expires, the other stays claimed until that join does too.
    if (reply.status === 400) {
      job.check(/part of another upload/.test(reply.text), `the join got "${reply.text}"`);
      job.site.windows.add('joins begun again after a piece expired');
      return sendInPieces(job, headers);
    }
    if (isSuccess(reply) || reply.status === HANDLER_REFUSES) return reply;
  }
}
