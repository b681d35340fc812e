import { Readable } from 'node:stream';
import { inParallel } from '../../lib/common/concurrency.js';
import { randomId } from '../../lib/common/ids.js';
import { asRecordStore } from '../../lib/state/as-record-store.js';
import { checkStateStore } from '../../lib/testing/check-state-store.js';

const collect = (iterable) => Readable.from(iterable).toArray();
const content = (value, expiresAt) => ({ value, lease: '0-free', expiresAt });

/** Sends each call to the next handle in turn, as a load balancer would. */
function alternating(...stores) {
  let turn = 0;
  const next = () => stores[turn++ % stores.length];
  const methods = ['read', 'swap', 'remove', 'list'];
  return Object.fromEntries(
    methods.map((name) => [name, (...args) => next()[name](...args)]),
  ) as any;
}

/** `create` gives two handles on one empty store, as two processes would have. */
export function stateContract(create) {
  it('passes checkStateStore through two handles', async () => {
    await expect(checkStateStore(alternating(...(await create())))).resolves.toBeUndefined();
  }, 60_000);

  it('sweeps what has expired, telling one process of each', async () => {
    const [state, twin] = (await create()).map(asRecordStore);
    expect(await collect(state.list('link'))).toEqual([]);
    const all = Array.from({ length: 520 }, randomId)
      .sort()
      .map((id) => ({ id, record: undefined }));
    await inParallel(all, async (each) => {
      each.record = await state.swap('link', each.id, undefined, content(each.id, 100));
    });
    const [renewed] = all;
    renewed.record = await state.swap('link', renewed.id, renewed.record, content('renewed', 200));
    const other = await state.swap('upload', renewed.id, undefined, content('other', 100));

    const heard = [];
    const onExpired = async (record, id) => {
      if (!(await state.read('link', id))) heard.push({ id, record });
    };
    await Promise.all([state, twin].map((store) => store.sweep('link', 200, 0, onExpired)));
    expect(heard.sort((a, b) => (a.id < b.id ? -1 : 1))).toEqual(all.slice(1));
    expect(await collect(twin.list('link'))).toEqual([renewed]);
    expect(await state.read('upload', renewed.id)).toEqual(other);
    await state.sweep('upload', 200, 0);
    expect(await state.read('upload', renewed.id)).toBeUndefined();
  }, 60_000);
}
