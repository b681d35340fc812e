import http from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Job } from './job.js';
import { BOARD, EDIT_CONFLICT, HANDLER_BREAKS, HANDLER_REFUSES, POINTS, SHELF } from './terms.js';

export interface Request {
  /** For the job's story. */
  label: string;
  method?: string;
  path?: string;
  headers?: object;
  body?: Buffer;
  /** The same request with a byte changed, if a checksum must catch that. */
  damage?: () => Buffer;
  /** The faults that it may meet. */
  faults: unknown[];
  /** Refusals that it may get, besides those that any request may. */
  refusals?: number[];
  /** The client waits for the reply even of a frozen node, since it could not ask again. */
  isPatient?: boolean;
}

const NO_REPLY = { status: 0, text: '', headers: {} };
const NO_BYTES = Buffer.alloc(0);

/** Opens a request. Every reply is checked and recorded, whether or not the client sees it. */
function open(job: Job, node, request: Request, fault = '') {
  const { label, method = 'POST', path = '/upload', body = NO_BYTES, refusals = [] } = request;
  const headers = { ...request.headers, 'content-length': body.length };
  const req = http.request(node.origin + path, { method, headers, agent: node.agent });
  const story = `${label} ${fault} to ${node.pid} (${node.adapter})`;
  job.note(story);
  const answer = new Promise<any>((resolve) => {
    req.on('error', () => resolve(NO_REPLY));
    req.on('response', (res) => {
      let text = '';
      res.on('data', (chunk) => (text += chunk));
      res.on('error', () => resolve(NO_REPLY));
      res.on('end', () => resolve({ status: res.statusCode, headers: res.headers, text }));
    });
  });
  const reply = answer.then((reply) => {
    const { status, text } = reply;
    job.note(`  ${story}: ${status} ${reply.headers['upload-offset'] ?? ''} ${text.slice(-70)}`);
    const allowed = [...refusals, ...job.site.store.outageStatuses, Number(headers['x-fail'])];
    if (job.post) allowed.push(EDIT_CONFLICT);
    job.check(status < 300 || allowed.includes(status), `unexpected reply ${status} ${text}`);
    for (const key of resultsOf(reply, 'save') ?? []) job.reported.add(key);
    return reply;
  });
  job.track(reply);
  return { req, reply, body };
}

function sendWhole(job, node, request, fault?) {
  const { req, reply, body } = open(job, node, request, fault);
  req.end(body);
  return request.isPatient ? reply : Promise.race([reply, node.frozen.then(() => NO_REPLY)]);
}

/** Sends the first bytes. `isUnderWay` says that the node has them and has not answered. */
async function sendPart(job, node, request, fault, length) {
  const { req, reply, body } = open(job, node, request, fault);
  const written = new Promise((resolve) => req.write(body.subarray(0, length), resolve));
  const hasGone = written.then((error) => sleep(job.random.below(10), !error));
  const isUnderWay = await Promise.race([hasGone, reply.then(() => false)]);
  if (isUnderWay) job.site.faults.add(fault);
  return { req, rest: body.subarray(length) };
}

/** A form counts as whole without its last line end. */
const placeToStop = ({ random }, { body }) => random.below(Math.max(0, body.length - 4));

/** Each gives what the client gets to see. */
const FAULTS = {
  async cut(job, node, request) {
    (await sendPart(job, node, request, 'cut', placeToStop(job, request))).req.destroy();
    return { ...NO_REPLY, wasCut: true };
  },

  /** The client gives the request up, and the rest of it arrives after those that follow. */
  async stall(job, node, request) {
    const { req, rest } = await sendPart(job, node, request, 'stall', placeToStop(job, request));
    setTimeout(() => req.end(rest), job.random.below(1500));
    return NO_REPLY;
  },

  /** The client leaves while the node works on the whole request. */
  async hangUp(job, node, request) {
    (await sendPart(job, node, request, 'hangUp', Infinity)).req.destroy();
    return NO_REPLY;
  },

  async lostReply(job, node, request) {
    const { status } = await sendWhole(job, node, request, 'lostReply');
    if (status) job.site.faults.add('lostReply');
    return NO_REPLY;
  },

  repeat(job, node, request) {
    const again = async () => {
      const other = await job.site.pickNode(job.random);
      const { status } = await sendWhole(job, other, { ...request, isPatient: true }, 'repeat');
      if (status) job.site.faults.add('repeat');
    };
    job.track(sleep(job.random.below(40)).then(again));
    return sendWhole(job, node, request);
  },

  async damage(job, node, request) {
    const refusals = [...request.refusals, 400, 460];
    const damaged = { ...request, body: request.damage(), refusals };
    const reply = await sendWhole(job, node, damaged, 'damage');
    if (reply.status) job.site.faults.add('damage');
    return reply;
  },
};

export const NETWORK_FAULTS = Object.keys(FAULTS);

/** For a request that may arrive twice. */
export function faultsFor({ body, damage }: Partial<Request>) {
  const inBody = body?.length ? ['cut', 'stall', 'hangUp'] : [];
  return ['lostReply', 'repeat', ...inBody, ...(damage ? ['damage'] : [])];
}

/** Sends a request to any node. While the run is stormy, most of those with a body meet a fault. */
export async function send(job: Job, request: Request) {
  const { site, random } = job;
  const node = await site.pickNode(random);
  const breaks = site.isStormy && random.oneIn(6) ? HANDLER_BREAKS : '';
  const headers = {
    'x-job': job.name,
    'x-owner': job.owner,
    'x-dwell': random.below(20),
    'x-fail': job.isUnwanted ? HANDLER_REFUSES : breaks,
    ...(job.post && {
      'x-post': job.post,
      'x-fail-at': random.pick(POINTS),
      'x-folder': random.pick([BOARD, SHELF]),
    }),
    ...request.headers,
  };
  const fault = site.isStormy && !random.oneIn(6) && random.pick(NETWORK_FAULTS);
  const deliver = request.faults.includes(fault) ? FAULTS[fault] : sendWhole;
  const reply = await deliver(job, node, { ...request, headers });
  if (site.store.outageStatuses.includes(reply.status)) await sleep(50 + random.below(200));
  return reply;
}

/** The keys or tickets in the handler's reply, if that is what this is. */
export function resultsOf({ status, text }, act) {
  const [first, ...results] = text.split('\n');
  return status < 300 && first === act ? results : undefined;
}

export function withByteChanged(bytes, random) {
  const changed = Buffer.from(bytes);
  changed[random.below(bytes.length)] ^= 1;
  return changed;
}
