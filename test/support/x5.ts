import { field, file, form, post } from './http.js';

// The wire as docs/reference/protocols.md gives it, written apart from lib/client so that each checks the other.

export const AUTH_KEY = field('DEXTUploadX5_AuthKey', 'not-a-real-licence');

export function checksumOf(bytes) {
  const slots = Buffer.alloc(128);
  for (let i = 0; i < bytes.length; i++) slots[i % 128] += bytes[i];
  return slots.toString('base64');
}

export function itemParts({
  name,
  bytes = '',
  id = 'u1',
  folder = '',
  exif = '',
  metadata = '',
  suffix = '',
}: any) {
  return [
    field(`DEXTUploadX5_ControlId${suffix}`, 'dext5'),
    field(`DEXTUploadX5_UniqueId${suffix}`, id),
    field(`DEXTUploadX5_Folder${suffix}`, folder),
    field(`DEXTUploadX5_EXIFData${suffix}`, exif),
    file(`DEXTUploadX5_FileData${suffix}`, name, bytes),
    field(`DEXTUploadX5_MetaData${suffix}`, metadata),
  ];
}

export const orafForm = (items) => form(AUTH_KEY, items.flatMap(itemParts));

export const actionText = (type, key, name, size) =>
  `type=${type}\r\nkey=${key}\r\nname=${name}\r\nlocal=/dx5fakepath/${name}\r\nsize=${size}\r\nmodified=1766188800000`;

/** One file's EXTS upload, a request at a time. */
export class Exts {
  key = '';
  offset = 0;
  size;
  headers = {};
  folder = '';
  metadata = '';
  /** The app's fields, which our client sends ahead of the action in every request. */
  fields = {};
  withChecksum = false;
  action = actionText;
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

  /** The same browser, as it stands now. */
  fork(settings = {}) {
    return new Exts(this.url, this.name, this.bytes, { ...this, ...settings });
  }

  prepare() {
    return this.send(form(this.lead(), this.actionField('preparing')));
  }

  blockBody(length, changes: any = {}) {
    const bytes = changes.bytes ?? this.bytes.subarray(this.offset, this.offset + length);
    const {
      isLast = this.offset + length >= this.size,
      checksum = this.withChecksum ? checksumOf(bytes) : '',
    } = changes;
    const [controlId, uniqueId, folder, exif, data, metadata] = itemParts({ ...this, bytes });
    const head = [...this.lead(), this.actionField('attaching'), controlId, uniqueId, folder, exif];
    return form(
      head,
      field('DEXT_CHECKSUM_HASH', checksum),
      data,
      changes.extra ?? [],
      isLast ? metadata : [],
    );
  }

  block(length, changes?) {
    return this.send(this.blockBody(length, changes));
  }

  /** Sends blocks from where it stands, and gives the reply to the last one or the first refusal. */
  async finish(length) {
    for (let stalls = 0; stalls < 7;) {
      const start = this.offset;
      const reply = await this.block(length);
      if (start + length >= this.size || reply.status !== 200) return reply;
      stalls = this.offset === start ? stalls + 1 : 0;
    }
    throw new Error('The position does not move.');
  }

  async upload(length) {
    const prepared = await this.prepare();
    return prepared.status === 200 ? this.finish(length) : prepared;
  }

  async send(body) {
    const reply = await post(this.url, body, this.headers, { agent: this.agent });
    const position = reply.status === 200 && /^key=([\w-]+);size=(\d+)$/.exec(reply.text);
    if (position) [this.key, this.offset] = [position[1], Number(position[2])];
    return reply;
  }

  lead() {
    return [AUTH_KEY, ...Object.entries(this.fields).map(([name, value]) => field(name, value))];
  }

  /** Gives `finishing` or `idle`. */
  async check() {
    return (await this.send(form(this.actionField('checking')))).text;
  }

  actionField(type) {
    return field('DEXT_EXTENSION_ACTION', this.action(type, this.key, this.name, this.size));
  }
}

/** The three ways to send one file, for rules that must hold in each. */
export const SENDERS = {
  form: (url, name, bytes, headers = {}) => post(url, form(file('upload', name, bytes)), headers),
  ORAF: (url, name, bytes, headers = {}) => post(url, orafForm([{ name, bytes }]), headers),
  EXTS: (url, name, bytes, headers = {}) =>
    new Exts(url, name, Buffer.from(bytes), { headers }).upload(
      Math.max(1, Math.ceil(bytes.length / 3)),
    ),
};
