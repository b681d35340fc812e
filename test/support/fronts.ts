import { once } from 'node:events';
import express from 'express';
import { createDEXTUploadX5Handler } from '../../lib/express/index.js';
import { saveAll, startApp } from './app.js';
import { defer, scratch, storeAt } from './files.js';

/** The Express handler behind the usual body parsers, with a handler as `startApp` takes it. */
export async function startExpress(
  options: any = {},
  { handler = saveAll as any, parsesBodies = true } = {},
) {
  const store = storeAt(options.uploadDir ?? scratch());
  const calls = [];
  const upload = createDEXTUploadX5Handler({
    uploadDir: store.dir,
    fsync: false,
    ...options,
    async onComplete({ files, req, res }) {
      calls.push({ files, body: req.body });
      const result = await handler(files, req.body, req, res);
      if (!res.headersSent) res.send(result);
    },
  });
  defer(upload.close);
  const parsers = parsesBodies ? [express.json(), express.urlencoded({ extended: false })] : [];
  const server = express()
    .use('/upload', ...parsers, upload)
    .use((error, _req, res, next) => (res.headersSent ? next(error) : res.status(500).end()))
    .listen(0, '127.0.0.1');
  await once(server, 'listening');
  defer(() => server.close().closeAllConnections());
  const url = `http://127.0.0.1:${(server.address() as any).port}/upload`;
  return {
    ...store,
    url,
    calls,
    storage: upload.storage,
    uploads: upload.uploads,
    close: upload.close,
  };
}

/** Both front ends, for behaviour that must be the same in each. */
export const FRONTS = { Nest: startApp, 'the Express handler': startExpress };
