import { jest } from '@jest/globals';
import { describeSize } from '../../lib/common/sizes.js';
import { QuotaLedger } from '../../lib/quota/quota-ledger.js';
import { postJson, refusalOf } from '../support/board.js';
import { bytesOf, eventually, latch } from '../support/files.js';
import { field, file, form, post } from '../support/http.js';
import { useClock } from './ledger.js';
import { as, KIM, STAGING, startSite } from '../support/operated-site.js';
import { tusOf } from '../support/stepped-wires.js';
import { Exts, SENDERS } from '../support/x5.js';

const statusesOf = (replies) => replies.map(({ status }) => status).sort();
const overQuota = (room) => ({
  status: 413,
  code: 'QUOTA_EXCEEDED',
  message: expect.stringContaining(`room for ${describeSize(room)}.`),
});
const TOO_MANY = { status: 429, code: 'TOO_MANY_UPLOADS' };

/** What `quota` and `limits.openUploads` must do on any storage. */
export function quotaSuite(openStore, wires) {
  const start = (options) => startSite(openStore, options);
  const stage = (site, size, headers = STAGING) =>
    SENDERS.form(site.a.url, 'staged', bytesOf(size), headers);

  describe.each(wires)('by $name', ({ size, send, begin, isResumable }: any) => {
    it('counts what is saved and what is staged, to the byte, for each owner', async () => {
      const site = await start({ allowance: 3 * size });
      const { a, b } = site;
      expect((await send(a.url, 'saved', size, KIM)).status).toBe(200);
      const { text: ticket } = await send(b.url, 'staged', size, STAGING);
      await site.hasWaiting(size, 1);
      expect(refusalOf(await send(a.url, 'over', size + 1, KIM))).toMatchObject(overQuota(size));
      await site.hasWaiting(size, 1);
      expect((await send(b.url, 'fits', size, KIM)).status).toBe(200);
      expect((await send(a.url, 'other', size, as('lee'))).status).toBe(200);

      expect((await postJson(a.url, { attachments: [ticket] }, KIM)).status).toBe(200);
      await site.hasWaiting(0, 0);
      expect(await site.store.saved()).toEqual(['fits', 'other', 'saved', 'staged']);
      await eventually(async () => expect(await site.store.tempBytes()).toEqual([]));
    });

    it('counts an upload under way, and gives its share back however it ends', async () => {
      const site = await start({ allowance: size });
      const upload = await begin(site.a.url, 'first', size, KIM);
      await eventually(async () => (await site.waiting()).bytes > size - 300);
      expect((await send(site.b.url, 'second', size, KIM)).status).toBe(413);
      await upload.cancel(site.b.url);
      await site.hasWaiting(0, 0);
      expect((await send(site.a.url, 'a', size, as('kim', { 'x-fail': 422 }))).status).toBe(422);
      await site.hasWaiting(0, 0);
      expect((await send(site.b.url, 'a', size, KIM)).status).toBe(200);
    });

    it('lets exactly as many racing uploads pass as fit', async () => {
      const site = await start({ allowance: 3 * size });
      const [losersKnow, replies] = [latch(), []];
      site.hooks.beforeHandler = () => losersKnow;
      const race = async (_, index) => {
        const reply = await send([site.a, site.b][index % 2].url, `${index}`, size, KIM);
        if (replies.push(reply) === 7) losersKnow.open();
      };
      await Promise.all(Array.from({ length: 10 }, race));
      expect(statusesOf(replies)).toEqual([...Array(3).fill(200), ...Array(7).fill(413)]);
      await site.hasWaiting(0, 0);
    });

    it('counts one that finishes while another is asking the app', async () => {
      const site = await start({ allowance: 1.5 * size });
      const [asked, answer] = [latch(), latch()];
      site.hooks.beforeAnswer = async (req) => req.headers['x-slow'] && (asked.open(), answer);
      const slow = send(site.a.url, 'slow', size, as('kim', { 'x-slow': 1 }));
      await asked;
      expect((await send(site.b.url, 'quick', size, KIM)).status).toBe(200);
      await site.hasWaiting(0, 0);
      answer.open();
      expect(refusalOf(await slow)).toMatchObject(overQuota(size / 2));
    });

    if (!isResumable) return;

    it('is refused before its first byte, and never once it has begun', async () => {
      const site = await start({ allowance: 2 * size, limits: { openUploads: 1 } });
      const large = await begin(site.a.url, 'large', 2 * size + 1, KIM);
      expect([refusalOf(large.refusal), await site.store.tempBytes()]).toMatchObject([
        overQuota(2 * size),
        [],
      ]);
      const upload = await begin(site.a.url, 'a', size, KIM);
      expect(refusalOf((await begin(site.a.url, 'b', size, KIM)).refusal)).toMatchObject(TOO_MANY);
      site.savedBytes['kim'] = 9 * size;
      expect((await upload.finish(site.b.url, STAGING)).status).toBe(200);
      await site.hasWaiting(size, 1);
    });

    it('keeps its share through a failure that can be retried', async () => {
      const site = await start({ allowance: size });
      const upload = await begin(site.a.url, 'a', size, KIM);
      expect((await upload.finish(site.a.url, as('kim', { 'x-fail': 503 }))).status).toBe(503);
      await site.hasWaiting(size, 1);
      expect((await upload.finish(site.b.url, KIM)).status).toBe(200);
      await site.hasWaiting(0, 0);
    });
  });

  it('takes a quota below zero for zero, and refuses in Korean too', async () => {
    const site = await start({ allowance: -5, language: 'ko', limits: { openUploads: 1 } });
    expect(refusalOf(await stage(site, 1))).toMatchObject({
      ...overQuota(0),
      message: expect.stringContaining('남은 용량'),
    });
    expect((await stage(site, 0)).status).toBe(200);
    expect(refusalOf(await stage(site, 0))).toMatchObject({
      ...TOO_MANY,
      message: expect.stringContaining('최대 1개'),
    });
  });

  it("counts all of a form's files and none of its text", async () => {
    const site = await start({ allowance: 2000 });
    const send = (size) => {
      const files = [file('upload', 'a', bytesOf(1000)), file('upload', 'b', bytesOf(size))];
      return post(site.a.url, form(files, field('text', 'x'.repeat(200_000))), STAGING);
    };
    expect(refusalOf(await send(1001))).toMatchObject(overQuota(2000));
    expect((await send(1000)).status).toBe(200);
    await site.hasWaiting(2000, 2);
  });

  it("reserves nothing for EXTS's preparing, and refuses the first block that no longer fits", async () => {
    const site = await start({ allowance: 1000 });
    const [one, two] = ['a', 'b'].map(
      (name) => new Exts(site.a.url, name, bytesOf(1000), { headers: KIM }),
    );
    expect(statusesOf([await one.prepare(), await two.prepare()])).toEqual([200, 200]);
    await site.hasWaiting(0, 0);
    const again = one.fork();
    expect(statusesOf([await one.block(10), await again.block(10)])).toEqual([200, 200]);
    expect(refusalOf(await two.block(10))).toMatchObject(overQuota(0));
    await site.hasWaiting(1000, 1);
  });

  it('counts tus pieces, and not twice when they are joined', async () => {
    const site = await start({ allowance: 3000, limits: { openUploads: 3 } });
    const tus = tusOf(site.a.url, 3000, KIM);
    const pieces = await tus.sendPieces([0, 1000, 2000]);
    await site.hasWaiting(3000, 3);
    let inHandler;
    site.hooks.beforeHandler = async () => void (inHandler = await site.waiting());
    await tus.fork({ url: site.b.url }).join(pieces);
    await site.hasWaiting(0, 0);
    expect([inHandler, await site.store.saved()]).toEqual([{ bytes: 3000, openUploads: 1 }, ['a']]);
  });

  it('counts a tus upload of deferred length by its bytes, and then by its length', async () => {
    const site = await start({ allowance: 3000 });
    const [tus, endless] = [3000, 4000].map((size) => tusOf(site.a.url, size, KIM));
    await endless.createDeferred();
    expect(refusalOf(await endless.patch())).toMatchObject(overQuota(3000));
    await endless.send('DELETE');
    await tus.createDeferred();
    await tus.patch(1000);
    await site.hasWaiting(1000, 1);
    await tus.patch(1000, { 'upload-length': 3000 });
    await site.hasWaiting(3000, 1);
    expect((await tus.finish()).status).toBe(200);
    await site.hasWaiting(0, 0);
  });

  it('bounds empty tus uploads and tickets together, under a race', async () => {
    const site = await start({ limits: { openUploads: 4 } });
    const { text: ticket } = await stage(site, 10);
    const create = (_, index) => tusOf([site.a, site.b][index % 2].url, 10, KIM).create();
    const replies = await Promise.all(Array.from({ length: 12 }, create));
    expect(statusesOf(replies)).toEqual([...Array(3).fill(201), ...Array(9).fill(429)]);
    expect(refusalOf(await stage(site, 10))).toMatchObject({
      ...TOO_MANY,
      message: expect.stringContaining('limit of 4'),
    });
    expect((await stage(site, 10, KIM)).status).toBe(200);
    expect((await postJson(site.b.url, { attachments: [ticket] }, STAGING)).status).toBe(200);
    await site.hasWaiting(40, 4);
    expect((await site.list()).length).toBe(4);
  });

  it('counts a ticket once while it is used, and keeps it through a failure', async () => {
    const site = await start({ allowance: 2000 });
    const { text: ticket } = await stage(site, 1000);
    const body = form(field('attachments', ticket), file('attachments', 'b', bytesOf(1000)));
    expect((await post(site.a.url, body, as('kim', { 'x-fail': 422 }))).status).toBe(422);
    await site.hasWaiting(1000, 1);
    expect((await post(site.b.url, body, KIM)).status).toBe(200);
    await site.hasWaiting(0, 0);
  });

  it('finds that an upload has ended, although giving its share back failed', async () => {
    const site = await start({ allowance: 1000 });
    const tus = tusOf(site.a.url, 1000, KIM);
    await tus.create();
    const change = jest.spyOn(QuotaLedger.prototype, 'change');
    change.mockRejectedValue(new Error('The state store is away.'));
    await tus.send('DELETE').finally(() => change.mockRestore());
    await site.hasWaiting(1000, 1);
    useClock()(6000);
    expect((await stage(site, 1000)).status).toBe(200);
  });

  it('gives back the shares of what expires', async () => {
    const site = await start({ allowance: 10 * wires.at(-1).size, expireAfterMs: 600 });
    const resumable = wires.filter(({ isResumable }) => isResumable);
    for (const { begin, size } of resumable) {
      expect((await begin(site.a.url, 'a', size, KIM)).refusal).toBeUndefined();
    }
    await stage(site, 10);
    expect((await site.waiting()).openUploads).toBeGreaterThan(0);
    await site.hasWaiting(0, 0);
    await eventually(() => site.events.length === 2 * resumable.length + 2);
    const expired = site.events.filter(({ type }) => type === 'expired');
    expect(expired.map(({ wire }) => wire).sort()).toEqual(
      resumable.map(({ wire }) => wire).sort(),
    );
  });
}
