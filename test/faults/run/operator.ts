import { setTimeout as sleep } from 'node:timers/promises';
import { LEASE_MS } from '../../../lib/resumable/lease-terms.js';
import { latch } from '../../support/files.js';
import type { Site } from './site.js';
import { POINTS } from './terms.js';

const WAIT_FOR_POINT_MS = 4000;

/** Injects its faults in turn, with a pause before each. */
export interface Operator {
  faults: Record<string, (site: Site, random) => Promise<unknown>>;
  pauseMs(random, turn: number): number;
}

export async function operate(site: Site, { faults, pauseMs }: Operator) {
  const kinds = Object.keys(faults);
  const random = site.random(kinds);
  for (let turn = 0; ; turn++) {
    await sleep(pauseMs(random, turn));
    if (!site.isStormy) return;
    const kind = kinds[turn % kinds.length];
    await faults[kind](site, random);
    site.faults.add(kind);
  }
}

/**
 * Has a node stop itself at a point in a transaction, which chance alone would seldom hit. Faults
 * take the points in turn, and then one comes at any moment.
 */
async function aim(site: Site, node, fault) {
  const turn = site.seed + (site.faults.byKind[fault] ?? 0);
  const point = POINTS[turn % (POINTS.length + 1)];
  if (!point) return;
  node.tell({ point, until: Date.now() + WAIT_FOR_POINT_MS });
  const hasStopped = node.whenHeard(point).then(() => true);
  if (await Promise.race([hasStopped, sleep(WAIT_FOR_POINT_MS)]))
    site.points.add(`${fault}s ${point}`);
}

export async function kill(site: Site, random) {
  const index = random.below(2);
  await aim(site, site.nodes[index], 'kill');
  await site.kill(index);
  await site.start(index);
}

export async function fullDisk({ store }: Site, random) {
  store.fill();
  await sleep(50 + random.below(200));
  store.makeRoom();
}

/** The nodes stop first, as they would in a real one, so none of them sees the disk fail. */
export async function powerCut(site: Site, random) {
  await aim(site, random.pick(site.nodes), 'powerCut');
  for (const node of site.nodes) Object.assign(node, { state: 'dead' }).freeze();
  site.store.cut();
  for (const index of [0, 1]) await site.kill(index, 'power cut');
  site.store.restore();
  await Promise.all([site.start(0), site.start(1)]);
}

/** Too short to lose a lease, so it excuses nothing. */
export const shortFreeze = (site: Site, random) =>
  whileFrozen(site, random, () => sleep(100 + random.below(900)));

export function longFreeze(site: Site, random) {
  const wait = async (node) => {
    await sleep(500);
    site.windows.add('handlers frozen', site.journal.interrupt(node.pid, 'freeze'));
    await sleep(LEASE_MS + random.below(1500));
  };
  return whileFrozen(site, random, wait, (node) => aim(site, node, 'longFreeze'));
}

/** Waits for both nodes, so that the other one can take over. */
async function whileFrozen(site: Site, random, wait, prepare?) {
  while (site.isStormy && site.nodes.some((node) => node.state !== 'up')) await sleep(20);
  const node = await site.pickNode(random);
  await prepare?.(node);
  if (node.state !== 'up') return whileFrozen(site, random, wait);
  node.state = 'frozen';
  node.freeze();
  node.frozen.open();
  await wait(node);
  if (node.state !== 'frozen') return;
  Object.assign(node, { state: 'up', frozen: latch() }).thaw();
}
