import { file, form, post } from '../support/http.js';
import { as, KIM, startSite } from '../support/operated-site.js';
import { tusOf } from '../support/stepped-wires.js';

/** What `onEvent` must do on any storage. */
export function eventsSuite(openStore, wires) {
  const start = (options = {}) => startSite(openStore, options);

  describe.each(wires)('by $name', ({ wire, size, send, begin, isResumable }: any) => {
    it('tells of one start and one end, under the id that the hooks get', async () => {
      const [before, progress] = [new Set(), new Set()];
      const site = await start({
        beforeUpload: ({ id }) => void before.add(id),
        onProgress: ({ id, file }) => void progress.add(id).add(file.id),
      });
      const upload = await begin(site.a.url, '보고서.bin', size, KIM);
      await site.heard('started');
      await upload.finish(site.b.url);
      // As after a lost reply.
      if (isResumable) await upload.finish(site.a.url);
      await site.heard('started', 'completed');
      const facts = { id: site.events[0].id, wire, owner: 'kim', name: '보고서.bin' };
      expect(site.events).toEqual([
        { type: 'started', ...facts, ...(isResumable && { bytes: size }) },
        { type: 'completed', ...facts, bytes: size, durationMs: expect.any(Number) },
      ]);
      expect([...before, ...progress]).toEqual([facts.id, facts.id]);
    });

    it('tells of a refusal by a rule or the handler, and of a cancelled upload', async () => {
      const site = await start({ deniedExtensions: ['exe'] });
      await send(site.a.url, 'a.exe', size, KIM);
      await site.heard('started', 'refused');
      expect(site.events.splice(0)[1]).toMatchObject({ name: 'a.exe', code: 'EXTENSION_REFUSED' });

      await send(site.b.url, 'a', size, as('kim', { 'x-fail': 422 }));
      await site.heard('started', 'refused');
      site.events.length = 0;

      const upload = await begin(site.a.url, 'a', size, KIM);
      await site.heard('started');
      await upload.cancel(site.b.url);
      await upload.cancel(site.a.url);
      await site.heard('started', 'cancelled');
    });

    it("carries a 5xx's error, which is the end only if it cannot be retried", async () => {
      const site = await start();
      const upload = await begin(site.a.url, 'a', size, as('kim', { 'x-fail': 503 }));
      expect((await upload.finish()).status).toBe(503);
      if (isResumable) await upload.finish(site.b.url, KIM);
      await site.heard('started', ...(isResumable ? ['interrupted', 'completed'] : ['failed']));
      const [{ id }, failure] = site.events;
      expect([failure.id, failure.error.message]).toEqual([id, 'The handler says no.']);
    });
  });

  it('tells of each file of a form, and of a joined tus upload but not its pieces', async () => {
    const site = await start();
    await post(site.a.url, form(file('upload', 'a', '1'), file('upload', 'b', '22')), KIM);
    await site.heard('started', 'started', 'completed', 'completed');
    const [a, b, ...ends] = site.events.splice(0);
    expect(ends).toMatchObject([
      { id: a.id, bytes: 1 },
      { id: b.id, bytes: 2 },
    ]);
    expect(a.id).not.toBe(b.id);

    const tus = tusOf(site.b.url, 3000, KIM);
    const pieces = await tus.sendPieces([0, 1000]);
    expect([site.events, (await site.list()).length]).toEqual([[], 2]);
    await tus.join(pieces);
    await site.heard('started', 'completed');
    expect([site.events[1].bytes, await site.list()]).toEqual([3000, []]);
  });

  it.each([
    ['throws', () => JSON.parse('{')],
    ['rejects', () => Promise.reject(new Error('The listener is broken.'))],
    ['never returns', () => new Promise(() => {})],
  ])('is not harmed by a listener that %s', async (_, onEvent) => {
    const { a } = await start({ onEvent });
    for (const { send, size } of wires) {
      expect((await send(a.url, 'a', size, KIM)).status).toBe(200);
    }
  });
}
