import { startApp } from '../support/app.js';
import { Direct } from '../support/direct.js';
import { bytesOf, cleanUp, MiB, sha } from '../support/files.js';

afterEach(cleanUp);

it('takes by EXTS, on disk, a file that asks to go direct', async () => {
  const app = await startApp({ direct: true });
  const direct = new Direct(app.url, 'a', bytesOf(6 * MiB));
  expect([(await direct.upload()).text, direct.isDirect]).toEqual(['a', false]);
  expect(sha(app.read('a'))).toBe(sha(direct.bytes));
  expect([(await direct.sign()).status, (await direct.complete()).status]).toEqual([404, 409]);
  expect(app.calls).toHaveLength(1);
});
