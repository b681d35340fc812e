import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { postJson } from '../support/board.js';
import { bytesOf, KiB, MiB, sha } from '../support/files.js';
import { post } from '../support/http.js';
import { Tus } from '../support/tus.js';
import { Exts, orafForm, SENDERS } from '../support/x5.js';

const BLOCK = 100 * KiB;

export const NODE_OPTIONS = {
  tus: true,
  memoryThreshold: 16 * KiB,
  fileFields: { file: {}, DEXTUploadX5_FileData: {}, attachments: { tickets: true } },
};

export function contentOf(name) {
  const sizes = { 'small form': 10 * KiB, 'small ticket': 10 * KiB, 'large form': 9 * MiB };
  return bytesOf(sizes[name.replace(/ \d+$/, '')] ?? 4 * BLOCK, name);
}

async function textOf(sending) {
  const { status, text } = await sending;
  if (status >= 300) throw new Error(`${status} ${text}`);
  return text;
}

const expectSaved = (disk, key, name) => expect(sha(disk.read(key))).toBe(sha(contentOf(name)));

const saveForm = (folderOf) => async (url, name, promise) => {
  const item = { name, bytes: contentOf(name), folder: folderOf(name) };
  const key = await textOf(post(url, orafForm([item])));
  promise(async (_, disk) => expectSaved(disk, key, name));
};

const sendBlocks = (count) => async (url, name, promise) => {
  const exts = new Exts(url, name, contentOf(name));
  await textOf(exts.prepare());
  for (let block = 0; block < count; block++) {
    await textOf(exts.block(BLOCK));
    const { offset } = exts;
    promise(async (node, disk) => {
      const resumed = exts.fork({ url: node.url });
      await textOf(resumed.prepare());
      expect(resumed.offset).toBeGreaterThanOrEqual(offset);
      expectSaved(disk, await textOf(resumed.finish(BLOCK)), name);
    });
  }
};

const stage = (wire, url, name) =>
  textOf(SENDERS[wire](url, name, contentOf(name), { 'x-stage': '1' }));

const useTicket = (url, ticket) => postJson(url, { attachments: [ticket] });

const promiseTicket = (ticket, name, promise) =>
  promise(async (node, disk) => expectSaved(disk, await textOf(useTicket(node.url, ticket)), name));

const getTicket = (wire) => async (url, name, promise) =>
  promiseTicket(await stage(wire, url, name), name, promise);

export const inOneRequest = (url, name) =>
  new Exts(url, name, contentOf(name), { key: `new-${randomBytes(16).toString('base64url')}` });

const getReceipt = (begin, block) => async (url, name, promise) => {
  const exts = begin(url, name);
  const key = await textOf(exts.key ? exts.finish(block) : exts.upload(block));
  promise(async (node, disk) => {
    expectSaved(disk, key, name);
    const repeated = await textOf(exts.fork({ url: node.url }).finish(block));
    expect([repeated, node.handled.includes(name)]).toEqual([key, false]);
  });
};

/**
 * Each makes requests, and after each acknowledgement calls `promise` with the check that must
 * pass after a power cut. The check gets the restarted server and the disk.
 */
export const PROMISES = {
  'small form': saveForm(() => ''),
  'large form': saveForm(() => ''),
  'form in new folders': saveForm((name) => `${name}/below`),
  'first block': sendBlocks(1),
  'later block': sendBlocks(3),

  'small ticket': getTicket('ORAF'),
  'form ticket': getTicket('ORAF'),
  'resumable ticket': getTicket('EXTS'),

  async 'used ticket'(url, name, promise) {
    const ticket = await stage('ORAF', url, name);
    const key = await textOf(useTicket(url, ticket));
    promise(async (node, disk) => {
      expectSaved(disk, key, name);
      expect((await useTicket(node.url, ticket)).status).toBe(400);
    });
  },

  async 'tus offset'(url, name, promise) {
    const tus = new Tus(url, name, contentOf(name));
    await textOf(tus.create());
    for (let patch = 0; patch < 2; patch++) {
      await textOf(tus.patch(BLOCK));
      const { offset } = tus;
      promise(async (node, disk) => {
        const resumed = tus.fork({ url: node.url });
        await textOf(resumed.head());
        expect(resumed.offset).toBeGreaterThanOrEqual(offset);
        expectSaved(disk, await textOf(resumed.finish()), name);
      });
    }
  },

  async 'later expiry'(url, name, promise) {
    const tus = new Tus(url, name, contentOf(name));
    await textOf(tus.create());
    await textOf(tus.patch(BLOCK));
    // The date has whole seconds. A GET shows it, and unlike a HEAD does not move it.
    await sleep(1100);
    const expiryIn = ({ headers }) => Date.parse(headers['upload-expires']);
    const promised = expiryIn(await tus.head());
    promise(async (node) => {
      const kept = expiryIn(await tus.fork({ url: node.url }).send('GET'));
      expect(kept).toBeGreaterThanOrEqual(promised);
    });
  },

  async 'tus receipt'(url, name, promise) {
    const tus = new Tus(url, name, contentOf(name));
    const key = await textOf(tus.upload(BLOCK));
    promise(async (node, disk) => {
      expectSaved(disk, key, name);
      expect(await textOf(tus.fork({ url: node.url }).send('GET'))).toBe(key);
    });
  },

  receipt: getReceipt((url, name) => new Exts(url, name, contentOf(name)), BLOCK),
  'one request': getReceipt(inOneRequest, Infinity),

  async 'one-request ticket'(url, name, promise) {
    const exts = inOneRequest(url, name).fork({ headers: { 'x-stage': '1' } });
    promiseTicket(await textOf(exts.finish(Infinity)), name, promise);
  },
};
