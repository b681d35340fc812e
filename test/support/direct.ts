import { field, form, request } from './http.js';
import { AUTH_KEY, Exts, itemParts } from './x5.js';

// The direct wire, written apart from lib/client so that each checks the other.

/** One file's direct upload, a request at a time. `prepare` and `finish` (by EXTS) are inherited. */
export class Direct extends Exts {
  /** Of the last `signing` reply that was a 200. `urls` keeps those of earlier replies too. */
  partSize = 0;
  missing = [];
  urls = {};

  constructor(url, name, bytes, settings = {}) {
    super(url, name, bytes);
    Object.assign(this, settings);
  }

  get isDirect() {
    return this.key.startsWith('direct-');
  }

  override fork(settings = {}) {
    return new Direct(this.url, this.name, this.bytes, { ...this, ...settings });
  }

  override prepare() {
    return this.send(form(AUTH_KEY, field('DEXT_DIRECT', '1'), this.actionField('preparing')));
  }

  /** `extra` are the app's fields. */
  body(type, { parts = undefined, extra = [], bytes = '' }: any = {}) {
    const action = this.action(type, this.key, this.name, this.size);
    const lines = parts ? `${action}\r\nparts=${parts}` : action;
    const item = itemParts({ ...this, bytes });
    const described = type === 'signing' ? item.slice(0, -1) : item;
    return form(AUTH_KEY, extra, field('DEXT_EXTENSION_ACTION', lines), described);
  }

  async sign(parts?) {
    const reply = await this.send(this.body('signing', { parts }));
    if (reply.status !== 200) return reply;
    const { partSize, missing, urls } = JSON.parse(reply.text);
    Object.assign(this, { partSize, missing, urls: { ...this.urls, ...urls } });
    return reply;
  }

  partOf(number) {
    return this.bytes.subarray((number - 1) * this.partSize, number * this.partSize);
  }

  put(number, bytes = this.partOf(number)) {
    const headers = { 'content-length': bytes.length };
    return request(this.urls[number], { method: 'PUT', headers, body: bytes, agent: this.agent });
  }

  /** Sends what is missing, four parts at a time. Gives the first refusal, if there is one. */
  async sendParts() {
    const first = await this.sign();
    if (first.status !== 200) return first;
    const missing = this.missing;
    const [signings, replies] = [[first], []];
    let next = 0;
    const sender = async () => {
      while (next < missing.length) {
        const index = next++;
        const signed = await (signings[index >> 3] ??= this.sign(missing.slice(index, index + 8)));
        replies.push(signed.status === 200 ? await this.put(missing[index]) : signed);
      }
    };
    await Promise.all([sender(), sender(), sender(), sender()]);
    return replies.find(({ status }) => status !== 200);
  }

  complete(extra = []) {
    return this.send(this.body('completing', { extra }));
  }

  cancel() {
    return this.send(form(AUTH_KEY, this.actionField('cancelling')));
  }

  /** Goes on from wherever it stands, by the wire that the server picks. */
  override async upload(blockSize = this.size) {
    if (!this.isDirect) {
      const prepared = await this.prepare();
      if (prepared.status !== 200) return prepared;
      if (!this.isDirect) return this.finish(blockSize);
    }
    return (await this.sendParts()) ?? this.complete();
  }
}
