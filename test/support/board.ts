import { scratch, storeAt } from './files.js';
import { post } from './http.js';
import { Tus } from './tus.js';
import { SENDERS } from './x5.js';

/**
 * A store that several apps share. `options` gives each app its own connections to it, and
 * `plain` the same as JSON, for an app in another process.
 */
export function diskStore() {
  const store = storeAt(scratch());
  const plain = { uploadDir: store.dir, fsync: false };
  return { ...store, plain, options: () => plain };
}

export const postJson = (url, body, headers = {}) =>
  post(url, JSON.stringify(body), { 'content-type': 'application/json', ...headers });

export const stageAll = async (files) =>
  (await Promise.all(files.map((file) => file.stage()))).join('\n');

export const AS_JSON = { accept: 'application/json' };

export const refusalOf = (reply) => ({ status: reply.status, ...JSON.parse(reply.text) });

export function fail(): never {
  throw new Error('The database is down.');
}

/** Every way to send one file. The route needs `tus: true`. */
export const WIRES = {
  ...SENDERS,
  tus: (url, name, bytes, headers = {}) =>
    new Tus(url, name, Buffer.from(bytes), { headers, metadata: { field: 'upload' } }).upload(
      Math.ceil(bytes.length / 2),
    ),
};
