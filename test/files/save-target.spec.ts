import fs from 'node:fs';
import path from 'node:path';
import { startApp } from '../support/app.js';
import { cleanUp, filesUnder, scratch } from '../support/files.js';
import { SENDERS } from '../support/x5.js';

afterEach(cleanUp);

describe('a path that names a folder', () => {
  it('saves into it, wherever it is and whatever it is called', async () => {
    const outside = scratch();
    const app = await startApp(
      {},
      {
        handler: async ([item], _body, req) =>
          (await item.save(decodeURI(req.headers.to))).savedPath,
      },
    );
    const decomposed = '사진'.normalize('NFD');
    for (const to of [
      `${outside}/photos`,
      `${outside}/${decomposed}`,
      'sub/dir',
      `${app.dir}/abs`,
      app.dir,
      '.',
    ]) {
      const folder = path.resolve(app.dir, to);
      fs.mkdirSync(folder, { recursive: true });
      const { text } = await SENDERS.form(app.url, 'a.txt', 'data', { to: encodeURI(to) });
      expect([path.dirname(text), path.extname(text)]).toEqual([folder, '.txt']);
    }
    await SENDERS.form(app.url, 'a.txt', 'data', { to: `${outside}/new` });
    expect(filesUnder(outside)).toEqual(['new', 'photos/a.txt', `${decomposed}/a.txt`]);
  });

  it.each(['.tmp', '..'])('is refused for %s', async (target) => {
    const app = await startApp({}, { handler: ([item]) => item.save(target) });
    expect([(await SENDERS.form(app.url, 'a', 'data')).status, app.saved()]).toEqual([400, []]);
  });
});

it.each(['s3://b/a.png', 'S3://b/in/', { dir: 's3://b' }])(
  'refuses the target %j',
  async (target) => {
    const app = await startApp({}, { handler: ([item]) => item.save(target) });
    const { status, text } = await SENDERS.form(app.url, 'a', 'data');
    expect([status, text, app.saved()]).toEqual([400, expect.stringContaining('s3:// URL'), []]);
  },
);
