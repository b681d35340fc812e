import { once } from 'node:events';
import { createApp, saveAll } from './app.js';

// An app in a process of its own. See node.ts.
const { port, s3, redis, ...options } = JSON.parse(process.argv[2]);
const backends = s3 || redis ? (await import('./backends.js')).connect({ s3, redis }) : {};

async function handler(files, _body, req) {
  const mark = (event) =>
    new Promise((sent) => process.send({ event, name: files[0]?.originalName }, sent));
  await mark('handler');
  if (req.headers['x-hold']) await once(process, 'message');
  return saveAll(files);
}

const logger = process.env.DEBUG_NODES ? ['error'] : false;
const compress = { resolve: (vindexes) => vindexes };
const app = await createApp(
  { compress, ...options, ...backends },
  { port, handler, logger, forgetsCalls: true },
);
process.on('disconnect', () => process.exit());
process.send({ origin: app.origin });
