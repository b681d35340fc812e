import { once } from 'node:events';
import { Readable } from 'node:stream';
import { HttpException } from '@nestjs/common';
import express from 'express';
import { createDEXTUploadX5Handler } from '../../lib/express/index.js';
import { UploadsService } from '../../lib/index.js';
import { QuotaLedger } from '../../lib/quota/quota-ledger.js';
import { DiskState } from '../../lib/state/disk/disk-state.js';
import { saveAll, startApp } from './app.js';
import { AS_JSON, stageAll } from './board.js';
import { defer, eventually } from './files.js';
import { waitingFor } from './waiting.js';

export const as = (user, more = {}) => ({ 'x-user': user, ...AS_JSON, ...more });
export const KIM = as('kim');
export const STAGING = as('kim', { 'x-stage': '1' });

/** Gives a function that says what an owner has waiting in the store. */
export function waitingIn(store) {
  const state = store.options().state ?? new DiskState(`${store.dir}/.tmp`, false);
  const ledger = new QuotaLedger(state, console.error, async () => true);
  return (owner = 'kim') => waitingFor(ledger, owner);
}

async function startNest(options, handler) {
  const app = await startApp(options, { handler: (files, _body, req) => handler(files, req) });
  return { url: app.url, uploads: app.nest.get(UploadsService) };
}

async function startHandler(options, handler) {
  const upload = createDEXTUploadX5Handler({
    ...options,
    onComplete: async ({ files, req, res }) => res.send(await handler(files, req)),
  });
  defer(() => upload.close());
  const server = express()
    .use('/upload', express.json(), upload)
    .use((error, _req, res, next) =>
      res.headersSent ? next(error) : res.status(error.status ?? 500).end(),
    )
    .listen(0, '127.0.0.1');
  await once(server, 'listening');
  defer(() => server.close().closeAllConnections());
  return {
    url: `http://127.0.0.1:${(server.address() as any).port}/upload`,
    uploads: upload.uploads,
  };
}

/**
 * A Nest app and an Express handler that share a store and a database, and nothing in memory.
 * Each user may have `allowance` bytes. The header `x-stage` has the files staged, and `x-fail` makes
 * the handler throw that status.
 */
export async function startSite(openStore, { allowance = undefined, ...rules }: any = {}) {
  const store = await openStore();
  const [savedBytes, events] = [{}, []];
  const hooks = { beforeHandler: undefined, beforeAnswer: undefined };
  const owner = (req) => req.headers['x-user'];

  async function quota(req) {
    const left = allowance - (savedBytes[owner(req)] ?? 0);
    await hooks.beforeAnswer?.(req);
    return left;
  }
  async function handler(files, req) {
    await hooks.beforeHandler?.();
    const failure = Number(req.headers['x-fail']);
    if (failure) throw new HttpException('The handler says no.', failure);
    if (req.headers['x-stage']) return stageAll(files);
    const keys = await saveAll(files);
    for (const { size } of files) savedBytes[owner(req)] = (savedBytes[owner(req)] ?? 0) + size;
    return keys;
  }
  const options = () => ({
    uploadDir: store.plain.uploadDir,
    ...store.options(),
    tus: true,
    direct: true,
    fileFields: { attachments: { tickets: true }, upload: {}, DEXTUploadX5_FileData: {} },
    owner,
    ...(allowance !== undefined && { quota }),
    onEvent: (event) => void events.push(event),
    ...rules,
  });
  const [a, b] = [await startNest(options(), handler), await startHandler(options(), handler)];
  const waiting = waitingIn(store);
  return {
    a,
    b,
    store,
    savedBytes,
    events,
    hooks,
    waiting,
    list: (filter?, node: any = b): Promise<any[]> =>
      Readable.from(node.uploads.list(filter)).toArray(),
    hasWaiting: (bytes, openUploads) =>
      eventually(async () => expect(await waiting()).toEqual({ bytes, openUploads }), 5000),
    heard: (...types) =>
      eventually(() => expect(events.map(({ type }) => type)).toEqual(types), 5000),
  };
}
