import { postJson } from '../support/board.js';
import { bytesOf, latch } from '../support/files.js';
import { KIM, STAGING, startSite } from '../support/operated-site.js';
import { SENDERS } from '../support/x5.js';

/** How `UploadsService` must list and cancel on any storage. */
export function listingSuite(openStore, wires) {
  const start = (options = {}) => startSite(openStore, options);

  describe.each(wires.filter(({ isResumable }) => isResumable))(
    'by $name',
    ({ wire, size, begin }: any) => {
      it('lists an unfinished upload, and cancels it', async () => {
        const site = await start({ allowance: size });
        const upload = await begin(site.a.url, '가.bin', size, KIM);
        const { id } = site.events[0];
        const received = wire === 'direct' ? 0 : size / 2;
        const listed = await site.list();
        expect(listed).toEqual([
          {
            id,
            kind: wire,
            owner: 'kim',
            name: '가.bin',
            size,
            received,
            expiresAt: expect.any(Date),
          },
        ]);
        expect(await site.list({ owner: 'kim' }, site.a)).toEqual(listed);
        expect(await site.list({ owner: 'lee' })).toEqual([]);

        const answers = await Promise.all(
          [site.a, site.b].map(({ uploads }) => uploads.cancel(id)),
        );
        expect([answers.sort(), await site.list()]).toEqual([[false, true], []]);
        await site.heard('started', 'cancelled');
        await site.hasWaiting(0, 0);
        expect(await site.store.tempBytes()).toEqual([]);

        // A client that goes on may start anew, but not under the id that has ended.
        await upload.finish().catch(() => {});
        expect(site.events.filter((event) => event.id === id).length).toBe(2);
      });
    },
  );

  it('lists a ticket, and cancels it for its owner alone, unless it is being used', async () => {
    const site = await start({ allowance: 100 });
    const stage = async () => (await SENDERS.form(site.a.url, 'a', bytesOf(10), STAGING)).text;
    const use = (ticket) => postJson(site.a.url, { attachments: [ticket] }, KIM);
    const { uploads } = site.b;
    const ticket = await stage();
    expect(await site.list()).toMatchObject([
      { kind: 'ticket', owner: 'kim', name: 'a', size: 10, received: 10 },
    ]);
    expect([
      await uploads.cancelTicket(ticket, 'lee'),
      await uploads.cancelTicket('nonsense', 'kim'),
      await uploads.cancel('../secret'),
      await uploads.cancelTicket(ticket, 'kim'),
      await uploads.cancelTicket(ticket, 'kim'),
    ]).toEqual([false, false, false, true, false]);
    await site.hasWaiting(0, 0);
    expect([(await use(ticket)).status, await site.store.tempBytes()]).toEqual([400, []]);

    const [used, isRunning, goOn] = [await stage(), latch(), latch()];
    site.hooks.beforeHandler = () => (isRunning.open(), goOn);
    const using = use(used);
    await isRunning;
    expect(await uploads.cancelTicket(used, 'kim')).toBe(false);
    goOn.open();
    expect([(await using).status, await site.store.saved()]).toEqual([200, ['a']]);
    await site.heard('started', 'completed', 'started', 'completed');
  });
}
