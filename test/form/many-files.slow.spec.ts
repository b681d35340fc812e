import { startApp } from '../support/app.js';
import { cleanUp } from '../support/files.js';
import { post } from '../support/http.js';
import { orafForm } from '../support/x5.js';

afterEach(cleanUp);

it('takes 10,000 files of one name within the default limits', async () => {
  const app = await startApp();
  const items = Array.from({ length: 10_000 }, (_, id) => ({
    name: 'a.txt',
    bytes: `${id}`,
    metadata: 'k[SPLT]v',
  }));
  const names = (await post(app.url, orafForm(items))).text.split('\n');
  expect(names.map((name) => app.read(name).toString())).toEqual(items.map(({ bytes }) => bytes));
  expect(app.saved()).toContain('a (9999).txt');
}, 90_000);
