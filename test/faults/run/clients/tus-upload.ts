import { BYTES_TYPE, digestOf } from '../../../support/tus.js';
import type { Job } from '../job.js';
import { HANDLER_REFUSES } from '../terms.js';
import { faultsFor, send, withByteChanged } from '../network.js';
import { Position } from '../position.js';

/** When the server is told the length: at creation, with the last bytes, or after them. */
export type LengthComes = 'first' | 'last' | 'late';

export function sendTus(job: Job, request) {
  const headers = { 'tus-resumable': '1.0.0', ...request.headers };
  return send(job, { faults: faultsFor(request), refusals: [404, 409], ...request, headers });
}

/** One tus upload, which is a file or a piece of one. */
export class TusUpload {
  path = '';
  #hasLength = false;
  readonly #position: Position;
  readonly #withChecksum: boolean;

  constructor(
    private readonly job: Job,
    private readonly bytes: Buffer,
    private readonly headers: { always: object; atCreation: object },
    private readonly lengthComes: LengthComes = 'first',
  ) {
    this.#position = new Position(job);
    this.#withChecksum = job.random.oneIn(2);
  }

  /** Keeps trying until it is complete or refused, and gives the reply that said so. */
  async complete() {
    for (;;) {
      let reply = await (this.path ? this.#head() : this.#create());
      while (isSuccess(reply) && !this.#isComplete) reply = await this.#patch();
      if (isSuccess(reply) || reply.status === HANDLER_REFUSES) return reply;
    }
  }

  get #isComplete() {
    return this.#hasLength && this.#position.offset === this.bytes.length;
  }

  /** It never brings the whole file: a client that lost the reply could only upload that again. */
  async #create() {
    const { job, bytes } = this;
    const body = bytes.subarray(0, job.random.oneIn(2) ? job.random.below(bytes.length / 2) : 0);
    this.#hasLength = this.lengthComes === 'first';
    const headers = {
      ...this.headers.atCreation,
      ...(this.#hasLength ? { 'upload-length': bytes.length } : { 'upload-defer-length': 1 }),
      ...(body.length > 0 && { 'content-type': BYTES_TYPE }),
    };
    const reply = await this.#ask({ label: `POST +${body.length}`, headers, body });
    if (isSuccess(reply)) this.path = new URL(reply.headers.location).pathname;
    return reply;
  }

  async #head() {
    const request = { label: 'HEAD', method: 'HEAD', faults: ['repeat'], refusals: [404, 423] };
    const reply = await this.#ask(request);
    if (isSuccess(reply)) this.#hasLength = 'upload-length' in reply.headers;
    return reply;
  }

  async #patch() {
    const { job, bytes } = this;
    const { offset } = this.#position;
    const body = bytes.subarray(offset, offset + job.blockLength());
    const isLast = (this.lengthComes === 'late' ? offset : offset + body.length) === bytes.length;
    const headers = {
      'content-type': BYTES_TYPE,
      'upload-offset': offset,
      ...(isLast && !this.#hasLength && { 'upload-length': bytes.length }),
      ...(this.#withChecksum && { 'upload-checksum': digestOf(body) }),
    };
    const canDamage = this.#withChecksum && body.length > 0;
    const damage = canDamage ? () => withByteChanged(body, job.random) : undefined;
    const label = `PATCH ${offset}+${body.length}`;
    const reply = await this.#ask({ label, method: 'PATCH', headers, body, damage });
    if (isSuccess(reply) && isLast) this.#hasLength = true;
    return reply;
  }

  async #ask(request) {
    const askedAt = Date.now();
    const reply = await sendTus(this.job, {
      ...request,
      label: `${request.label} ${this.path.slice(-6)}`,
      path: this.path || undefined,
      headers: { ...this.headers.always, ...request.headers },
    });
    if (isSuccess(reply)) this.#position.moveTo(Number(reply.headers['upload-offset']), askedAt);
    if (reply.status === 404) {
      this.#position.lose();
      this.path = '';
    }
    return reply;
  }
}

export const isSuccess = ({ status }) => status >= 200 && status < 300;
