import { once } from 'node:events';
import { StorageService } from '../../lib/index.js';
import { rawOf } from './adapters.js';
import { createApp, saveAll } from './app.js';
import { stageAll } from './board.js';

// An app in a process of its own. See node.ts.
const { port, s3, redis, sql, ...options } = JSON.parse(process.argv[2]);
const backends =
  s3 || redis || sql ? (await import('./backends.js')).connect({ s3, redis, sql }) : {};

async function handler(files, _body, req, res) {
  await new Promise((sent) =>
    process.send({ event: 'handler', name: files[0]?.originalName }, sent),
  );
  const hold = req.headers['x-hold'];
  const released = hold && once(process, 'message');
  if (hold === 'before') await released;
  if (req.headers['x-transaction']) {
    return app.nest.get(StorageService).transaction(async (tx) => {
      const { key } = await tx.save(files[0]);
      process.send({ event: 'saved' });
      await released;
      return key;
    });
  }
  const reply = await (req.headers['x-stage'] ? stageAll : saveAll)(files);
  process.send({ event: 'saved' });
  await released;
  if (req.headers['x-own-reply']) rawOf(res).end(reply);
  else return reply;
}

const logger = { log() {}, warn() {}, error() {} };
const compress = { resolve: (vindexes) => vindexes };
const app = await createApp(
  { compress, ...options, ...backends },
  { port, handler, logger, forgetsCalls: true },
);
process.on('disconnect', () => process.exit());
process.send({ origin: app.origin });
