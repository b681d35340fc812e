import http from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { defer, KiB, latch, scratch } from '../../support/files.js';
import { startNode } from '../../support/node.js';
import { Counts } from './counts.js';
import { Database } from './database.js';
import { Journal } from './journal.js';
import { randomFor } from './random.js';
import { SharedLog } from './shared-log.js';

const ADAPTERS = ['express', 'node', 'fastify'];

const RULES = {
  tus: true,
  memoryThreshold: 4 * KiB,
  fileFields: { file: {}, DEXTUploadX5_FileData: {}, attachments: { tickets: true } },
};

function newLog() {
  const log = new SharedLog(`${scratch()}/log`);
  defer(() => log.close());
  return log;
}

/** Two nodes on one store, behind a load balancer, and the tallies of one seed. */
export class Site {
  /** Only what was really injected. */
  readonly faults = new Counts();
  /** What the manual allows after an interrupted handler, and how often it came about. */
  readonly windows = new Counts();
  /** Those of the faults that were aimed at a point in a transaction, and met it. */
  readonly points = new Counts();
  readonly work = new Counts();
  readonly journal = new Journal(newLog(), ({ injected, point }) => {
    this.faults.add(`handler${injected[0]}xx`);
    if (point) this.points.add(`failures ${point}`);
  });
  readonly database = new Database(newLog());
  readonly nodes = [];
  readonly hasRollback: boolean;
  readonly hasQuota: boolean;
  /** Whether faults are being injected. */
  isStormy = true;
  isOver = false;
  #starts = 0;

  constructor(
    readonly seed: number,
    readonly profile,
    readonly store,
  ) {
    this.hasRollback = seed % 3 !== 0;
    this.hasQuota = seed % 5 !== 3;
  }

  random(actor) {
    return randomFor(this.seed, actor);
  }

  async start(index) {
    const adapter = ADAPTERS[(this.seed + this.#starts++) % ADAPTERS.length];
    const options = {
      ...RULES,
      ...this.store.options,
      rollback: this.hasRollback,
      hasQuota: this.hasQuota,
      expireAfterMs: this.profile.expireAfterMs,
      journalPath: this.journal.log.path,
      databasePath: this.database.log.path,
    };
    const node = await startNode(options, { main: 'faults/run/app-main', adapter });
    const agent = new http.Agent({ keepAlive: true });
    this.nodes[index] = { ...node, adapter, agent, state: 'up', frozen: latch() };
    this.work.add(`${adapter} processes`);
  }

  async kill(index, cause = 'kill') {
    const node = this.nodes[index];
    node.state = 'dead';
    await node.kill();
    node.agent.destroy();
    this.windows.add('handlers killed', this.journal.interrupt(node.pid, cause));
    this.journal.noteDeath(node.pid, cause);
  }

  /** Waits until a node is up. */
  async pickNode(random) {
    for (; !this.isOver; await sleep(100)) {
      const up = this.nodes.filter((node) => node.state === 'up');
      if (up.length > 0) return random.pick(up);
    }
    throw new Error('The run is over.');
  }

  async stop() {
    this.isOver = true;
    await Promise.all(this.nodes.map((_, index) => this.kill(index)));
  }
}
