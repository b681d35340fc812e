import { createApp } from './app.js';
import { stageAll } from './board.js';

// An app with a quota of `allowance` bytes, which stages every file. See node.ts.
const { s3, redis, allowance, ...options } = JSON.parse(process.argv[2]);
const backends = s3 ? (await import('./backends.js')).connect({ s3, redis }) : {};
const rules = { tus: true, owner: (req) => req.headers['x-user'], quota: () => allowance };

const app = await createApp({ ...options, ...backends, ...rules }, { handler: stageAll });
process.on('disconnect', () => process.exit());
process.send({ origin: app.origin });
