import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { StreamableFile } from '@nestjs/common';
import { startApp } from '../support/app.js';
import { AS_JSON, diskStore, postJson, refusalOf, stageAll } from '../support/board.js';
import { cleanUp, eventually, latch } from '../support/files.js';
import { stall } from '../support/http.js';
import { startNode } from '../support/node.js';
import { TAKES_TICKETS } from '../contracts/tickets.js';
import { Tus } from '../support/tus.js';
import { Exts, SENDERS } from '../support/x5.js';

// Each test waits out a lease or more, so they run side by side.
afterAll(cleanUp);

const data = Buffer.from('data');
const BROKEN = { status: 0 };

async function stage(store) {
  const stager = await startApp(store.options(), { handler: stageAll });
  return { attachments: [(await SENDERS.form(stager.url, 'a', data)).text] };
}

/** Each gives the request that brings a file to the handler, for any node to take. */
const LAST_REQUESTS = {
  async 'a ticket'(store) {
    const body = await stage(store);
    return (url, headers) => postJson(url, body, headers);
  },
  async 'an EXTS upload'(_, url) {
    const exts = new Exts(url, 'a', data);
    await exts.prepare();
    return (url, headers = {}) => exts.fork({ url, headers }).block(data.length);
  },
  async 'a tus upload'(_, url) {
    const tus = new Tus(url, 'a', data, { metadata: { field: 'upload' } });
    await tus.create();
    return (url, headers = {}) => tus.fork({ url, headers }).upload();
  },
};

const RULES = {
  tus: true,
  fileFields: { ...TAKES_TICKETS.fileFields, upload: {}, DEXTUploadX5_FileData: {} },
};

describe.each(Object.entries(LAST_REQUESTS))('%s whose handler saves and blocks', (_, prepare) => {
  /** The other process takes the file while the first does nothing at all. */
  async function takeOver(options, how) {
    const store = diskStore();
    const rules = { ...store.plain, ...RULES, ...options };
    const [loser, winner] = await Promise.all([startNode(rules), startApp(rules)]);
    const send = await prepare(store, winner.url);
    const saved = loser.whenHeard('saved');
    const losing = send(loser.url, { 'x-hold': 'after', ...how }).catch(() => BROKEN);
    await saved;
    loser.freeze();
    const won = await send(winner.url);
    loser.thaw();
    loser.releaseHandler();
    const lost = await losing;
    await eventually(() => expect(store.tempBytes()).toEqual([]));
    const files = store.saved().map((key) => `${key}: ${store.read(key)}`);
    return { won: `${won.status} ${won.text}`, lost: lost.status, files };
  }

  it.concurrent.each([
    ['gets 409', {}, 409],
    ['has its connection broken, if it replies by itself', { 'x-own-reply': 1 }, 0],
  ])(
    'is undone under rollback, and %s',
    async (_, how, lost) => {
      const outcome = await takeOver({ rollback: true }, how);
      expect(outcome).toEqual({ won: '200 a (1)', lost, files: ['a (1): data'] });
    },
    90_000,
  );

  it.concurrent(
    'gets 409, and keeps the file of a transaction that has returned',
    async () => {
      const outcome = await takeOver({ rollback: true }, { 'x-transaction': 1 });
      expect(outcome).toEqual({ won: '200 a (1)', lost: 409, files: ['a: data', 'a (1): data'] });
    },
    90_000,
  );
});

it.concurrent.each([true, false])(
  'uses the ticket of a handler whose streamed reply the client leaves, with rollback %s',
  async (rollback) => {
    const store = diskStore();
    const [body, begun] = [await stage(store), latch()];
    const handler = async (_files, _body, _req, res) => {
      begun.open();
      if (app.calls.length > 1) return 'used twice';
      await once(res, 'close');
      return new StreamableFile(new PassThrough());
    };
    const app = await startApp({ ...store.plain, ...TAKES_TICKETS, rollback }, { handler });
    const json = Buffer.from(JSON.stringify(body));
    const first = stall(app.url, json, json.length, { 'content-type': 'application/json' });
    await begun;
    first.cut();
    await sleep(12_000);
    expect(refusalOf(await postJson(app.url, body, AS_JSON)).code).toBe('TICKET_UNKNOWN');
    expect([app.calls.length, store.saved(), store.tempBytes()]).toEqual([1, [], []]);
  },
  90_000,
);
