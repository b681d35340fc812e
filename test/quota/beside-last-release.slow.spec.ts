import { useClock } from '../contracts/ledger.js';
import { diskStore, postJson, refusalOf } from '../support/board.js';
import { bytesOf, cleanUp } from '../support/files.js';
import { startNode } from '../support/node.js';
import { as, startSite } from '../support/operated-site.js';
import { buildLastRelease } from '../support/release.js';
import { STEPPED_WIRES } from '../support/stepped-wires.js';
import { SENDERS } from '../support/x5.js';

const SIZE = 1000;
const KIM = as('kim', { 'x-tenant': 'acme' });
const NOTHING = { bytes: 0, openUploads: 0 };
const ONE = { bytes: SIZE, openUploads: 1 };
const EXTS = STEPPED_WIRES.find(({ wire }) => wire === 'exts');

let build;
beforeAll(() => void (build = buildLastRelease()), 300_000);
afterEach(cleanUp);

/** A site that counts by tenant, beside a node of 0.3 that counts by user and stages every file. */
async function start() {
  const site = await startSite(diskStore, {
    allowance: SIZE,
    quotaOwner: (req) => req.headers['x-tenant'],
  });
  const old = await startNode(
    { ...site.store.plain, allowance: SIZE },
    { main: 'support/quota-node-main', build },
  );
  return { site, old };
}

it("gives the share of 0.3's upload back to the user, when it is finished or cancelled", async () => {
  const { site, old } = await start();
  for (const end of ['finish', 'cancel']) {
    const upload = await EXTS.begin(old.url, 'a', SIZE, KIM);
    await site.hasWaiting(SIZE, 1);
    expect((await upload[end](site.a.url)).status).toBe(200);
    await site.hasWaiting(0, 0);
  }
  expect([await site.waiting('acme'), site.store.read('a').length]).toEqual([NOTHING, SIZE]);
});

it("holds 0.3's ticket to the tenant's quota, and gives its share back to the user", async () => {
  const { site, old } = await start();
  const attachments = (await SENDERS.form(old.url, 'a', bytesOf(SIZE), KIM)).text;
  const inTheWay = await EXTS.begin(site.a.url, 'b', SIZE, as('lee', { 'x-tenant': 'acme' }));
  expect(refusalOf(await postJson(site.a.url, { attachments }, KIM)).code).toBe('QUOTA_EXCEEDED');
  await inTheWay.cancel();
  expect((await postJson(site.a.url, { attachments }, KIM)).status).toBe(200);
  await site.hasWaiting(0, 0);
});

it.each(['finish', 'cancel'])(
  "has room for the tenant again after 0.3 has seen to an upload's %s",
  async (end) => {
    const { site, old } = await start();
    const upload = await EXTS.begin(site.a.url, 'a', SIZE, KIM);
    expect(await site.waiting('acme')).toEqual(ONE);
    expect((await upload[end](old.url)).status).toBe(200);
    // Node 0.3 knows only the user's balance. The tenant's share goes once it is found to be dead.
    useClock()(6000);
    expect((await EXTS.send(site.b.url, 'b', SIZE, as('lee', { 'x-tenant': 'acme' }))).status).toBe(
      200,
    );
  },
);
