import fs from 'node:fs';
import { randomId } from '../../lib/common/ids.js';
import { AS_JSON, postJson } from '../support/board.js';
import { cleanUp, filesUnder, scratch } from '../support/files.js';
import { plan, SET_UP_MS } from '../support/platform.js';
import { shortNameOf, windowsNode } from '../support/wine.js';
import { SENDERS } from '../support/x5.js';
import { openSite, serverSuite } from './server-suite.js';

const site: any = {
  otherNamesOfTempDir: { 'its 8.3 name': () => shortNameOf(`${site.store.dir}/.tmp`) },
};
let parent;

beforeAll(async () => {
  parent = scratch();
  await openSite(site, windowsNode(), parent);
}, SET_UP_MS);
afterAll(cleanUp, SET_UP_MS);

const send = (name, steps) => SENDERS.form(site.server.url, name, name, plan(steps));

it('runs on Node for Windows', async () => {
  expect(await site.server.call('runtime')).toMatchObject({ platform: 'win32' });
});

serverSuite(site);

describe('paths that only Windows reads otherwise', () => {
  afterEach(() => {
    const strays = fs.readdirSync(parent).filter((name) => !['store', 'archive'].includes(name));
    for (const name of strays) fs.rmSync(`${parent}/${name}`, { recursive: true });
    expect(strays).toEqual([]);
  });

  it.each(['Z:../out.txt', 'Z:..\\out.txt'])('refuses to write %s', async (key) => {
    await expect(site.server.call('write', key, 'x')).rejects.toMatchObject({
      code: 'TARGET_INVALID',
    });
  });

  it('refuses to save in Z:../x', async () => {
    const headers = { ...AS_JSON, ...plan({ target: { dir: 'Z:../x' } }) };
    const reply = await SENDERS.form(site.server.url, 'a.txt', 'x', headers);
    expect(JSON.parse(reply.text)).toMatchObject({ code: 'TARGET_INVALID' });
  });

  it.each([
    ['what?/a.txt', 'what_/a.txt'],
    ['dot./a.txt', 'dot/a.txt'],
    ['nul/a.txt', '_nul/a.txt'],
  ])('writes %s as %s', async (given, key) => {
    expect(await site.server.call('write', given, 'x')).toMatchObject({ key });
    expect(await site.server.call('read', key)).toBe('x');
    expect(await site.server.call('list')).toContain(key);
  });
});

describe('where two racing renames both succeed', () => {
  const servers = [];
  beforeAll(async () => {
    servers.push(site.server, await site.startServer());
    for (const server of servers) await server.call('renameByHandle');
  }, SET_UP_MS);

  const RACERS = [
    ['one process', 1],
    ['two processes', 2],
  ] as const;

  it.each(RACERS)("gives a record's compare-and-swap one winner in %s", async (_, count) => {
    const id = randomId();
    const swap = (index, ...args) => servers[index % count].call('swap', id, ...args);
    let record = await swap(0, null, 'first');
    for (let round = 0; round < 3; round++) {
      const results = await Promise.all(
        [0, 1, 2, 3].map((each) => swap(each, record, `lease-${each}`)),
      );
      const winners = results.filter(Boolean);
      expect(winners).toHaveLength(1);
      [record] = winners;
    }
  });

  it.each(RACERS)('lets one request use a ticket, among those of %s', async (dir, count) => {
    const headers = { ...AS_JSON, ...plan({ target: { dir } }) };
    for (const name of ['a', 'b', 'c']) {
      const upload = (await send(name, { stage: true })).text;
      const replies = await Promise.all(
        [0, 1, 2, 3].map((index) => postJson(servers[index % count].url, { upload }, headers)),
      );
      const ends = replies.map(({ status, text }) =>
        status === 200 ? 'used' : JSON.parse(text).code,
      );
      expect(ends.filter((end) => !/^TICKET_(IN_USE|UNKNOWN)$/.test(end))).toEqual(['used']);
    }
    expect(filesUnder(`${site.store.dir}/${dir}`)).toEqual(['a', 'b', 'c']);
    expect(await site.server.call('renamesByHandle')).toBeGreaterThan(0);
  });
});
