import fs from 'node:fs';
import { MemoryBudget } from '../../lib/form/memory-budget.js';
import { saveAll, startApp } from '../support/app.js';
import { fail } from '../support/board.js';
import { bytesOf, cleanUp, defer, eventually, KiB, latch, MiB, sha } from '../support/files.js';
import { FRONTS } from '../support/fronts.js';
import { file, form, post, stall } from '../support/http.js';
import { SENDERS } from '../support/x5.js';

afterEach(cleanUp);

describe('memoryThreshold', () => {
  const png = fs.readFileSync('test/fixtures/real/image.png');
  const placesOf = (files) => files.map((item) => item.isInMemory);

  it.each(Object.entries(FRONTS))(
    'keeps a small file off the disk in %s, and all else works alike',
    async (_, start) => {
      const handler = async ([item, discarded]) => {
        const before = {
          tmpPath: item.tmpPath,
          temp: app.tempBytes(),
          signature: await item.checkSignature(),
        };
        for await (const chunk of item.stream()) chunk.fill(0);
        await discarded.discard();
        const { key, size } = await item.save({ dir: 'in' });
        const gone = await discarded.buffer().catch((error) => error.code);
        return { ...before, key, size, gone, sha: sha(await item.buffer()) };
      };
      const app = await start(
        { memoryThreshold: png.length, signature: 'absenceOrSame', fsync: true },
        { handler },
      );
      expect(
        JSON.parse((await post(app.url, form(file('f', 'a.png', png), file('f', 'b', 'b')))).text),
      ).toEqual({
        tmpPath: '',
        temp: [],
        signature: 'same',
        key: 'in/a.png',
        size: png.length,
        gone: 'FILE_GONE',
        sha: sha(png),
      });
      expect([app.saved(), sha(app.read('in/a.png')), app.leftovers()]).toEqual([
        ['in/a.png'],
        sha(png),
        [],
      ]);
    },
  );

  it('spills a file from one byte over it, whole', async () => {
    const app = await startApp({ memoryThreshold: 300 * KiB });
    const contents = [0, 300 * KiB, 300 * KiB + 1, 2 * MiB].map((size) => bytesOf(size));
    await post(app.url, form(contents.map((bytes, index) => file('f', `${index}`, bytes))));
    expect(placesOf(app.calls[0].files)).toEqual([true, true, false, false]);
    expect(contents.map((_, index) => sha(app.read(`${index}`)))).toEqual(contents.map(sha));
  });

  it('holds no file by default, and no resumable one', async () => {
    const [plain, app] = [await startApp(), await startApp({ memoryThreshold: KiB })];
    await SENDERS.form(plain.url, 'empty', '');
    await SENDERS.EXTS(app.url, 'a', 'data');
    expect(placesOf([...plain.calls[0].files, ...app.calls[0].files])).toEqual([false, false]);
  });

  it('has all of its 64 MiB back however requests end, and spills what is over them', async () => {
    const rules = {
      memoryThreshold: 200 * KiB,
      limits: { fileSize: 400 * KiB },
      signature: 'absenceOrSame',
    };
    const handler = (files) => (files[0].originalName === 'fails' ? fail() : saveAll(files));
    const app = await startApp(rules, { handler });
    const ends = [
      ['saved', 1, 200],
      ['fails', 1, 500],
      ['a.png', 1, 415],
      ['spills', 300, 200],
      ['over', 500, 413],
    ];
    for (const [name, size, status] of ends as any) {
      expect((await SENDERS.form(app.url, name, bytesOf(size * KiB))).status).toBe(status);
    }
    const cut = stall(
      app.url,
      form(file('f', 'held', 'data'), file('f', 'b', bytesOf(350 * KiB))),
      300 * KiB,
    );
    await eventually(() => app.tempBytes().length === 1);
    cut.cut();
    await eventually(() => app.leftovers().length === 0);

    // Takes up 63 MiB of the budget, with one buffer.
    const [other, counted, filler] = [new MemoryBudget(), latch(), Buffer.alloc(MiB)];
    async function* stillArriving() {
      yield Array(63).fill(filler);
      await new Promise(() => counted.open());
    }
    defer(() => other.release());
    await Promise.race([counted, other.holdOrSpill(stillArriving(), Infinity, fail)]);
    const roomy = await startApp({ memoryThreshold: Infinity }, { handler: placesOf });
    const body = form(file('f', 'all', filler), file('f', 'more', 'x'));
    expect((await post(roomy.url, body)).text).toBe('[true,false]');
  });
});
