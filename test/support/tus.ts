import { createHash } from 'node:crypto';
import { request, stall } from './http.js';

// The wire as tus 1.0 gives it, written apart from lib/tus so that each checks the other.

export const BYTES_TYPE = 'application/offset+octet-stream';

export const encodeMetadata = (pairs) =>
  Object.entries<any>(pairs)
    .map(([key, value]) => `${key} ${Buffer.from(value).toString('base64')}`)
    .join(',');

export const digestOf = (bytes, algorithm = 'sha1') =>
  `${algorithm} ${createHash(algorithm).update(bytes).digest('base64')}`;

const defined = (headers) =>
  Object.fromEntries(Object.entries(headers).filter(([, value]) => value !== undefined));

/** One file's tus upload, a request at a time. A header that is `undefined` is left out. */
export class Tus {
  /** The upload's path and query. Requests go to the origin of `url`, so that can change. */
  path = '';
  offset = 0;
  size;
  headers = {};
  metadata = {};
  withChecksum = false;
  agent: any = false;

  constructor(
    public url,
    public name,
    public bytes,
    settings = {},
  ) {
    this.size = bytes.length;
    Object.assign(this, settings);
  }

  get location() {
    return new URL(this.url).origin + this.path;
  }

  /** The same client, as it stands now. */
  fork(settings = {}) {
    return new Tus(this.url, this.name, this.bytes, { ...this, ...settings });
  }

  async create(headers = {}, body?) {
    const metadata = { ...(this.name ? { filename: this.name } : {}), ...this.metadata };
    this.offset = 0;
    const reply = await this.send(
      'POST',
      {
        'upload-length': this.size,
        'upload-metadata': encodeMetadata(metadata) || undefined,
        'content-type': body && BYTES_TYPE,
        ...headers,
      },
      body,
      this.url,
    );
    this.path = reply.headers.location?.replace(/^\w+:\/\/[^/]+/, '') ?? this.path;
    return reply;
  }

  createDeferred(headers = {}) {
    return this.create({ 'upload-length': undefined, 'upload-defer-length': 1, ...headers });
  }

  /** Uploads the bytes in pieces that start at these offsets, and gives the pieces. */
  async sendPieces(starts) {
    const pieces = starts.map((start, index) => {
      const bytes = this.bytes.subarray(start, starts[index + 1]);
      return new Tus(this.url, '', bytes, { headers: this.headers, agent: this.agent });
    });
    for (const piece of pieces) {
      await piece.create({ 'upload-concat': 'partial' });
      await piece.patch();
    }
    return pieces;
  }

  join(pieces, headers = {}) {
    const list = pieces.map((piece) => piece.location).join(' ');
    return this.create({
      'upload-length': undefined,
      'upload-concat': `final;${list}`,
      ...headers,
    });
  }

  head(headers = {}) {
    return this.send('HEAD', headers);
  }

  patch(length = Infinity, headers = {}, bytes = this.next(length)) {
    return this.send('PATCH', { ...this.patchHeaders(bytes), ...headers }, bytes);
  }

  /** Sends the first `sent` bytes of a PATCH, and stops there. */
  stall(sent, length = Infinity, headers = {}, bytes = this.next(length)) {
    const all = { 'tus-resumable': '1.0.0', ...this.headers, ...this.patchHeaders(bytes) };
    return stall(this.location, bytes, sent, defined({ ...all, ...headers }), 'PATCH');
  }

  /** Sends from where it stands, and gives the reply to the last PATCH or the first refusal. */
  async finish(length = Infinity) {
    for (;;) {
      const reply = await this.patch(length);
      if (reply.status >= 300 || this.offset === this.size) return reply;
    }
  }

  /** As the clients do: asks where it stands, and starts anew if the upload is unknown. */
  async upload(length = Infinity) {
    let reply = this.path ? await this.head() : undefined;
    if (!reply || reply.status === 404) reply = await this.create();
    return reply.status >= 300 || this.offset === this.size ? reply : this.finish(length);
  }

  async send(method, headers = {}, body?, url = this.location) {
    const all = defined({ 'tus-resumable': '1.0.0', ...this.headers, ...headers });
    const reply = await request(url, { method, headers: all, body, agent: this.agent });
    const offset = reply.status < 300 && reply.headers['upload-offset'];
    if (offset) this.offset = Number(offset);
    return reply;
  }

  next(length) {
    return this.bytes.subarray(this.offset, Math.min(this.size, this.offset + length));
  }

  patchHeaders(bytes) {
    return {
      'content-type': BYTES_TYPE,
      'upload-offset': this.offset,
      'upload-checksum': this.withChecksum ? digestOf(bytes) : undefined,
    };
  }
}
