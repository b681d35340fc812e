import fs from 'node:fs';
import { randomUUID } from 'node:crypto';
import { setImmediate as nextTurn } from 'node:timers/promises';
import typescript from 'typescript';
import { checkStateStore } from '../../lib/testing/index.js';
import { startApp } from '../support/app.js';
import { cleanUp, eventually } from '../support/files.js';
import { Exts, SENDERS } from '../support/x5.js';

afterEach(cleanUp);

const [source] = /class MapState.*?\n}\n/s.exec(fs.readFileSync('docs/guides/sql.md', 'utf8'));
const compiled = typescript.transpile(source, { target: typescript.ScriptTarget.ES2022 });
const MapState = new Function('randomUUID', `${compiled}; return MapState`)(randomUUID);

describe("the manual's store", () => {
  it('passes the check, which leaves it as it was', async () => {
    const state = new MapState();
    const content = { value: 'live', lease: '', expiresAt: 1 };
    const live = await state.swap('upload', '0'.repeat(32), undefined, content);
    await checkStateStore(state);
    expect([...state.rows.values()]).toEqual([live]);
  });

  it("keeps an app's uploads, and is cleaned up", async () => {
    const state = new MapState();
    const app = await startApp({ state, secret: 's', expireAfterMs: 800 });
    expect((await SENDERS.EXTS(app.url, 'a', 'some data')).text).toBe('a');
    expect([...state.rows.values()].map(Object.keys)).toEqual([
      ['value', 'lease', 'expiresAt', 'revision'],
    ]);
    await eventually(() => state.rows.size === 0);
  });

  it('gives 503 when it throws, and the client is not told why', async () => {
    const state = new MapState();
    state.read = () => Promise.reject(new Error('ORA-12541: no listener'));
    const app = await startApp({ state });
    expect(await new Exts(app.url, 'a', Buffer.from('data')).prepare()).toMatchObject({
      status: 503,
      text: 'The state store is unavailable. Try again.',
    });
  });
});

/** Compares, lets others run, and then acts on whatever is there by then. */
const inTwoSteps = (sound, method, when) => ({
  async [method](kind, id, expected, next) {
    if (!when(expected)) return sound[method](kind, id, expected, next);
    if ((await sound.read(kind, id))?.revision !== expected?.revision) return undefined;
    await nextTurn();
    const current = sound.rows.get(`${kind}/${id}`);
    if (method === 'remove') return !current || sound.remove(kind, id, current);
    return sound.swap(kind, id, current, next);
  },
});

const changingReads = (change) => (sound) => ({
  async read(kind, id) {
    const record = await sound.read(kind, id);
    return record && { ...record, ...change(record) };
  },
});

it.each<[string, (sound) => object, string]>([
  ['swaps in two steps', (sound) => inTwoSteps(sound, 'swap', Boolean), ': swap must be atomic'],
  [
    'creates in two steps',
    (sound) => inTwoSteps(sound, 'swap', (e) => !e),
    'creates must be atomic',
  ],
  [
    'removes in two steps',
    (sound) => inTwoSteps(sound, 'remove', Boolean),
    'remove must be atomic',
  ],
  ['loses emoji', changingReads(({ value }) => ({ value: value.replace('😀', '?') })), 'any text'],
  ['cuts long values', changingReads(({ value }) => ({ value: value.slice(0, 65535) })), '4 MiB'],
  [
    'reads an empty lease as null',
    changingReads(({ lease }) => ({ lease: lease || null })),
    'empty lease',
  ],
  [
    'reads numbers as text',
    changingReads(({ expiresAt }) => ({ expiresAt: `${expiresAt}` })),
    'unchanged',
  ],
  [
    'counts its revisions',
    (sound) => ({
      async swap(kind, id, expected, next) {
        const record = await sound.swap(kind, id, expected, next);
        return (
          record && Object.assign(record, { revision: `${Number(expected?.revision ?? 0) + 1}` })
        );
      },
    }),
    'must not come again',
  ],
  [
    'pages by offset',
    (sound) => ({
      async *list(kind, expiredBefore) {
        for (let offset = 0; ; offset += 100) {
          const all = [];
          for await (const listed of sound.list(kind, expiredBefore)) all.push(listed);
          if (all.length <= offset) return;
          yield* all.slice(offset, offset + 100);
        }
      },
    }),
    'while they are being removed',
  ],
])('fails a store that %s, and still cleans up', async (_, breakIt, rule) => {
  const sound = new MapState();
  const broken = Object.assign(Object.create(sound), breakIt(sound));
  await expect(checkStateStore(broken)).rejects.toThrow(rule);
  expect(sound.rows.size).toBe(0);
});
