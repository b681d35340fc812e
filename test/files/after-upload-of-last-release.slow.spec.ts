import path from 'node:path';
import { startApp } from '../support/app.js';
import { postJson, stageAll } from '../support/board.js';
import { cleanUp, defer, scratch } from '../support/files.js';
import { buildLastRelease } from '../support/release.js';
import { SENDERS } from '../support/x5.js';

afterEach(cleanUp);

it('runs for a ticket that the same function has passed under 0.3', async () => {
  const { createApp } = await import(path.resolve(buildLastRelease(), 'test/support/app.js'));
  const scanned = [];
  const shared = { uploadDir: scratch(), afterUpload: (file) => scanned.push(file.originalName) };
  const old = await createApp(shared, { handler: stageAll });
  defer(() => old.nest.close());
  const app = await startApp({ ...shared, fileFields: { files: { tickets: true } } });
  const files = (await SENDERS.form(old.url, 'a', 'data')).text;
  expect([(await postJson(app.url, { files })).text, scanned]).toEqual(['a', ['a', 'a']]);
}, 300_000);
