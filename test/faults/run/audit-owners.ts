import assert from 'node:assert/strict';
import { Tus } from '../../support/tus.js';
import { type Job, parseKey } from './job.js';
import type { Site } from './site.js';
import { OWNERS } from './terms.js';

/** Once everything has expired, each node gives each owner all of a quota of one byte and one upload. */
export async function auditShares({ hasQuota, nodes, work }: Site) {
  if (!hasQuota) return;
  for (const node of nodes) {
    for (const owner of OWNERS) {
      const headers = { 'x-owner': owner, 'x-bound': 1 };
      const probe = new Tus(node.url, 'probe', Buffer.of(0), {
        headers,
        metadata: { field: 'file' },
      });
      const first = await probe.create();
      assert(first.status === 201, `${owner} still has a share: ${first.status} ${first.text}`);
      const { status } = await probe.fork().create();
      assert([413, 429].includes(status), `${owner} has passed the quota: ${status}`);
      await probe.send('DELETE');
      work.add('shares found zero');
    }
  }
}

/** A process that dies may lose an event, but no file starts twice, or ends twice. */
export function auditEvents({ journal, work }: Site, jobs: Job[]) {
  journal.catchUp();
  const heard = new Set();
  for (const entry of journal.events) {
    const { type, id, name } = entry.event;
    work.add(`events ${type}`);
    if (type === 'interrupted') continue;
    const step = `${id} has ${type === 'started' ? 'started' : 'ended'}`;
    if (heard.has(step)) {
      const story = journal.events.filter(({ event }) => event.id === id);
      const job = jobs.find((job) => job.name === parseKey(name).jobName);
      job.check(false, `${step} twice: ${JSON.stringify(story)}`);
    }
    heard.add(step);
  }
  assert(heard.size > 0, 'onEvent has heard nothing');
}
