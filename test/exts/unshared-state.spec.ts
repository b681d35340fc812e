import { startApp } from '../support/app.js';
import { cleanUp } from '../support/files.js';
import { Exts } from '../support/x5.js';

afterEach(cleanUp);

it.each([
  ['secrets of their own', {}],
  ['one secret', { secret: 's'.repeat(32) }],
])('logs once what to check, where two servers with %s share no state', async (_, options) => {
  const warnings = [];
  const logger = { log() {}, error() {}, warn: (message) => warnings.push(message) };
  const [first, second] = [
    await startApp(options, { logger }),
    await startApp(options, { logger }),
  ];
  const exts = new Exts(first.url, 'a.txt', Buffer.from('123456'));
  await exts.prepare();
  await exts.block(2);
  expect(warnings).toEqual([]);

  for (const stray of [exts.fork({ url: second.url }), exts.fork({ url: second.url })])
    expect([(await stray.block(2)).status, stray.offset]).toEqual([200, 0]);
  expect(warnings).toEqual([expect.stringContaining('share their state')]);
});
