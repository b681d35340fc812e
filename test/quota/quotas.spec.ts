import { startApp } from '../support/app.js';
import { diskStore, refusalOf } from '../support/board.js';
import { quotaSuite } from '../contracts/quotas.js';
import { cleanUp, eventually } from '../support/files.js';
import { FRONTS } from '../support/fronts.js';
import { KIM } from '../support/operated-site.js';
import { STEPPED_WIRES } from '../support/stepped-wires.js';
import { SENDERS } from '../support/x5.js';

afterEach(cleanUp);

describe('bounds', () => quotaSuite(diskStore, STEPPED_WIRES));

it.each(Object.entries(FRONTS))('does not start %s with a bound and no owner', async (_, start) => {
  await expect(start({ quota: () => 1 })).rejects.toThrow('owner');
  await expect(start({ limits: { openUploads: 1 } })).rejects.toThrow('owner');
});

it.each([undefined, NaN, '5'])('takes no file when the quota is %p', async (answer) => {
  const app = await startApp({ owner: () => 'kim', quota: () => answer });
  const reply = await SENDERS.form(app.url, 'a', 'x', KIM);
  expect([refusalOf(reply).code, app.saved()]).toEqual(['MISCONFIGURED', []]);
});

it('leaves no record of an owner who has nothing waiting', async () => {
  const app = await startApp({ owner: () => 'kim', quota: () => 9, expireAfterMs: 100 });
  expect((await SENDERS.form(app.url, 'a', 'x')).status).toBe(200);
  await eventually(() => expect(app.leftovers()).toEqual([]), 3000);
});
