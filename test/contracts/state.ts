import { Readable } from 'node:stream';
import { randomId } from '../../lib/common/ids.js';

const collect = (iterable) => Readable.from(iterable).toArray();

/** `create` gives two handles on one empty store, as two processes would have. */
export function stateContract(create) {
  let state, twin;
  const id = randomId();
  const content = (value, lease = '0-free', expiresAt = Number.MAX_SAFE_INTEGER) => ({
    value,
    lease,
    expiresAt,
  });
  beforeEach(async () => ([state, twin] = await create()));

  it('creates a record once, and keeps kinds apart', async () => {
    const made = await Promise.all(
      [state, twin, state, twin].map((store, index) =>
        store.swap('upload', id, undefined, content(`값 ${index}`)),
      ),
    );
    expect(made.filter(Boolean)).toEqual([await twin.read('upload', id)]);
    expect(await state.read('link', id)).toBeUndefined();
  });

  it('refuses a stale revision, even if the content is the same again', async () => {
    const first = await state.swap('upload', id, undefined, content('a'));
    const second = await twin.swap('upload', id, first, content('a', '0-writing'));
    const third = await twin.swap('upload', id, second, content('a'));
    expect([
      await state.swap('upload', id, first, content('b')),
      await state.remove('upload', id, first),
    ]).toEqual([undefined, false]);
    expect([
      await state.remove('upload', id, third),
      await state.swap('upload', id, third, content('b')),
    ]).toEqual([true, undefined]);
    await twin.swap('upload', id, undefined, content('a'));
    expect(await state.swap('upload', id, first, content('b'))).toBeUndefined();
    expect(await state.read('upload', id)).toMatchObject(content('a'));
  });

  it('loses no update under a race, and never reads a record as missing', async () => {
    await state.swap('upload', id, undefined, content('0'));
    const increment = async (store) => {
      for (let done = 0; done < 25;) {
        const current = await store.read('upload', id);
        if (await store.swap('upload', id, current, content(`${Number(current.value) + 1}`)))
          done++;
      }
    };
    await Promise.all([state, twin, state, twin].map(increment));
    expect((await state.read('upload', id)).value).toBe('100');
  });

  it('lists every record, and sweeps what has expired, telling one process of each', async () => {
    expect(await collect(state.list('link'))).toEqual([]);
    const ids = Array.from({ length: 520 }, randomId).sort();
    const made = await Promise.all(
      ids.map((each) => state.swap('link', each, undefined, content(each, '', 100))),
    );
    made[0] = await state.swap('link', ids[0], made[0], content('renewed', '', 300));
    await state.swap('upload', id, undefined, content('of another kind', '', 100));
    const all = ids.map((id, index) => ({ id, record: made[index] }));
    const byId = (a, b) => (a.id < b.id ? -1 : 1);
    expect((await collect(twin.list('link'))).sort(byId)).toEqual(all);

    const heard = [];
    const onExpired = async (record, id) => {
      if (!(await state.read('link', id))) heard.push({ id, record });
    };
    await Promise.all([state, twin].map((store) => store.sweep('link', 200, 0, onExpired)));
    expect(heard.sort(byId)).toEqual(all.slice(1));
    expect(await collect(state.list('link'))).toEqual([all[0]]);
    await state.sweep('upload', 200, 0);
    expect(await state.read('upload', id)).toBeUndefined();
  });
}
