import { setTimeout as sleep } from 'node:timers/promises';
import { FORM_LIFE_MS } from '../../lib/quota/balance.js';
import { diskStore } from '../support/board.js';
import { quotaSuite } from '../contracts/quotas.js';
import { cleanUp, eventually, MiB } from '../support/files.js';
import { startNode } from '../support/node.js';
import { KIM, waitingIn } from '../support/operated-site.js';
import { DIRECT_WIRE, STEPPED_WIRES } from '../support/stepped-wires.js';
import { clusterStoreOn } from '../support/cluster-store.js';
import { useS3 } from '../support/servers.js';

const s3 = useS3();
const clusterStore = () => clusterStoreOn(s3);
const WIRES = [...STEPPED_WIRES, DIRECT_WIRE];
afterEach(cleanUp);

describe('bounds', () => quotaSuite(clusterStore, WIRES));

describe.each([
  ['S3 and Redis', clusterStore],
  ['a shared folder', diskStore],
])('two processes on %s', (_, openStore) => {
  async function startTwo(allowance) {
    const store = await openStore();
    const start = () =>
      startNode({ ...store.plain, allowance }, { main: 'support/quota-node-main' });
    return { nodes: await Promise.all([start(), start()]), waiting: waitingIn(store) };
  }

  it('let 5 of 20 racing files of 1 MiB into 5 MiB, on all wires at once', async () => {
    const { nodes, waiting } = await startTwo(5 * MiB);
    const race = (_, index) =>
      STEPPED_WIRES[index % 4].send(nodes[(index % 3) % 2].url, 'a', MiB, KIM);
    const replies = await Promise.all(Array.from({ length: 20 }, race));
    expect(replies.map(({ status }) => status).sort()).toEqual([
      ...Array(5).fill(200),
      ...Array(15).fill(413),
    ]);
    await eventually(async () =>
      expect(await waiting()).toEqual({ bytes: 5 * MiB, openUploads: 5 }),
    );
  });

  it("give back a killed one's form, and keep a stalled one's", async () => {
    const { nodes, waiting } = await startTwo(3 * MiB);
    const [{ begin, send }] = STEPPED_WIRES;
    await Promise.all(nodes.map(({ url }) => begin(url, 'a', MiB, KIM)));
    await eventually(async () => (await waiting()).bytes > 1.9 * MiB);
    await nodes[0].kill();
    const sendLarge = async (size) => (await send(nodes[1].url, 'b', size, KIM)).status;
    expect(await sendLarge(2 * MiB)).toBe(413);
    await sleep(FORM_LIFE_MS + 500);
    expect([await sendLarge(2.5 * MiB), await sendLarge(2 * MiB)]).toEqual([413, 200]);
  });
});
