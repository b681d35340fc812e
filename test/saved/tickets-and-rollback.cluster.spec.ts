import fs from 'node:fs';
import { StorageService } from '../../lib/index.js';
import { saveAll, startApp } from '../support/app.js';
import { diskStore, postJson, stageAll, WIRES } from '../support/board.js';
import { cleanUp, eventually } from '../support/files.js';
import { FRONTS } from '../support/fronts.js';
import { startNode } from '../support/node.js';
import { rollbackSuite } from '../contracts/rollback.js';
import { storedFilesSuite } from '../contracts/stored-files.js';
import { TAKES_TICKETS, ticketSuite } from '../contracts/tickets.js';
import { SENDERS } from '../support/x5.js';
import { clusterStoreOn } from '../support/cluster-store.js';
import { useS3 } from '../support/servers.js';

const s3 = useS3();
afterEach(cleanUp);

const clusterStore = () => clusterStoreOn(s3);

describe('rollback', () => rollbackSuite(clusterStore, startApp));

describe('tickets', () => ticketSuite(clusterStore, startApp));

describe('StorageService', () =>
  storedFilesSuite(async () => {
    const store = await clusterStore();
    return { store, storage: (await startApp(store.options())).nest.get(StorageService) };
  }));

it('saves into a folder that a path names', async () => {
  const store = await clusterStore();
  const app = await startApp(store.options(), { handler: ([item]) => item.save('photos') });
  await app.nest.get(StorageService).write('photos/old', 'data');
  await SENDERS.form(app.url, 'new', 'data');
  expect(await store.saved()).toEqual(['photos/new', 'photos/old']);
});

it.each(Object.entries(FRONTS))(
  "applies a field's size and types on every wire, in %s",
  async (_, start) => {
    const png = fs.readFileSync('test/fixtures/real/image.png');
    const field = { maxSize: png.length, allowedTypes: ['image/*'] };
    const fileFields = { upload: field, DEXTUploadX5_FileData: field };
    const store = await clusterStore();
    const app = await start({ ...store.options(), tus: true, fileFields });
    for (const [wire, send] of Object.entries(WIRES)) {
      const replies = [
        await send(app.url, 'text.png', 'no picture'),
        await send(app.url, 'large.png', Buffer.concat([png, png])),
        await send(app.url, wire, png),
      ];
      expect(replies.map(({ status }) => status)).toEqual([415, 413, 200]);
    }
    expect(await store.saved()).toEqual(Object.keys(WIRES).sort());
    await eventually(async () => expect(await store.tempBytes()).toEqual([]));
  },
  90_000,
);

it('sweeps a ticket that is not used', async () => {
  const store = await clusterStore();
  const app = await startApp({ ...store.options(), expireAfterMs: 1000 }, { handler: stageAll });
  expect((await SENDERS.form(app.url, 'a', 'data')).status).toBe(200);
  await eventually(async () => expect(await store.tempBytes()).toEqual([]), 20_000);
});

describe.each([
  ['S3 and Redis', clusterStore],
  ['a shared folder', diskStore],
])('on %s, the tickets of a process in its handler', (_, openStore) => {
  async function holdTickets() {
    const store = await openStore();
    const rules = { ...TAKES_TICKETS, rollback: true };
    const [holder, stager, other] = await Promise.all([
      startNode({ ...store.plain, ...rules }),
      startApp(store.options(), { handler: stageAll }),
      startApp({ ...store.options(), ...rules }, { handler: saveAll }),
    ]);
    const stage = async (name) => (await SENDERS.form(stager.url, name, name)).text;
    const body = { attachments: [await stage('a'), await stage('b')] };
    const held = postJson(holder.url, body, { 'x-hold': 'before' }).catch(() => ({ status: 0 }));
    await eventually(() => holder.handled.length === 1);
    const contents = async () => [...(await store.saved()), ...(await store.tempBytes())];
    return { holder, held, contents, use: () => postJson(other.url, body) };
  }

  it('are refused while it lives, and work again once it is killed', async () => {
    const { holder, use, contents } = await holdTickets();
    expect((await use()).status).toBe(409);
    await holder.kill();
    expect([(await use()).text, await contents()]).toEqual(['a\nb', ['a', 'b']]);
  }, 60_000);

  it('are taken over while it is frozen, and it saves no second copy', async () => {
    const { holder, held, use, contents } = await holdTickets();
    holder.freeze();
    const reply = await use();
    holder.thaw();
    holder.releaseHandler();
    expect([reply.text, (await held).status, await contents()]).toEqual(['a\nb', 409, ['a', 'b']]);
  }, 60_000);
});
