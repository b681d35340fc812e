import { Direct } from './direct.js';
import { bytesOf, KiB, MiB } from './files.js';
import { field, file, form, post, stall } from './http.js';
import { Tus } from './tus.js';
import { Exts, orafForm } from './x5.js';

// Every wire in the same steps. `begin` sends about half a file, and gives the `refusal` if there is
// one, with `finish(url, headers)` and `cancel(url)`. `send` sends a whole file.

const SIZE = 32 * KiB;
const metadata = { field: 'upload' };
const refusalIn = (reply) => (reply?.status >= 300 ? reply : undefined);

const formWire = (name, bodyOf) => ({
  name,
  wire: 'form',
  size: SIZE,
  send: (url, fileName, size, headers) => post(url, bodyOf(fileName, bytesOf(size)), headers),
  async begin(url, fileName, size, headers) {
    const body = bodyOf(fileName, bytesOf(size));
    const request = stall(url, body, body.length >> 1, headers);
    await request.written;
    return { finish: request.wake, cancel: request.cut };
  },
});

function resumableWire(name, wire, { create, start, finish, cancel, size = SIZE }) {
  async function begin(url, fileName, size, headers) {
    const client = create(url, fileName, bytesOf(size), { headers });
    const moved = (url, headers = client.headers) => Object.assign(client, { url, headers });
    return {
      refusal: refusalIn(await start(client, size >> 1)),
      finish: (url = client.url, headers?) => finish(moved(url, headers)),
      cancel: (url = client.url) => cancel(moved(url)),
    };
  }
  async function send(url, fileName, size, headers) {
    const begun = await begin(url, fileName, size, headers);
    return begun.refusal ?? begun.finish();
  }
  return { name, wire, size, begin, send, isResumable: true };
}

const tusSteps = {
  create: (url, name, bytes, settings) => new Tus(url, name, bytes, { ...settings, metadata }),
  finish: (tus) => tus.upload(),
  cancel: (tus) => tus.send('DELETE'),
};

export const STEPPED_WIRES: any[] = [
  formWire('a form', (name, bytes) => form(file('upload', name, bytes))),
  formWire('ORAF', (name, bytes) => orafForm([{ name, bytes }])),
  resumableWire('EXTS', 'exts', {
    create: (url, name, bytes, settings) => new Exts(url, name, bytes, settings),
    start: async (exts, half) => refusalIn(await exts.prepare()) ?? exts.block(half),
    finish: (exts) => exts.finish(exts.size),
    cancel: (exts) =>
      exts.send(form(field('DEXT_EXTENSION_ACTION', `type=cancelling\r\nkey=${exts.key}`))),
  }),
  resumableWire('tus', 'tus', {
    ...tusSteps,
    start: async (tus, half) => refusalIn(await tus.create()) ?? tus.patch(half),
  }),
];

export const DIRECT_WIRE = resumableWire('direct', 'direct', {
  size: 5 * MiB + 2,
  create: (url, name, bytes, settings) => new Direct(url, name, bytes, settings),
  start: async (direct) => refusalIn(await direct.prepare()) ?? direct.sign(),
  finish: (direct) => direct.upload(),
  cancel: (direct) => direct.cancel(),
});

export const tusOf = (url, size, headers, name = 'a') =>
  tusSteps.create(url, name, bytesOf(size), { headers });
