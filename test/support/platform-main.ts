import fs from 'node:fs/promises';
import path from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { Body, Controller, Post } from '@nestjs/common';
import { StorageService } from '../../lib/index.js';
import { DiskState } from '../../lib/state/disk/disk-state.js';
import { createApp } from './app.js';

// An app that is told everything over HTTP, since Wine gives it no channel to its parent. See platform.ts.
const { port, ...options } = JSON.parse(await fs.readFile(process.argv[2], 'utf8'));
const LONGEST_LIFE_MS = 600_000;

async function handler(files, _body, req) {
  const { stage, target, transaction } = JSON.parse(req.headers['x-plan'] ?? '{}');
  if (stage) return files[0].stage();
  if (!transaction) return (await files[0].save(target)).key;
  return storage.transaction(async (tx) => {
    if (transaction.remove) tx.remove(transaction.remove);
    const { key } = await tx.save(files[0], target);
    if (transaction.fails) throw new Error('The database is down.');
    return key;
  });
}

async function keysOf(files) {
  const keys = [];
  for await (const { key } of files) keys.push(key);
  return keys.sort();
}

let renamesByHandle = 0;

/** Windows opens a rename's source and then renames that handle, whatever its name is by then. Wine does not. */
function renameByHandle() {
  const { rename } = fs;
  const idOf = async (file) => (await fs.stat(file, { bigint: true })).ino;
  fs.rename = async (from: string, to) => {
    const id = await idOf(from);
    await sleep(30);
    renamesByHandle++;
    for (const name of await fs.readdir(path.dirname(from))) {
      const file = path.join(path.dirname(from), name);
      if ((await idOf(file).catch(() => undefined)) === id) return rename(file, to);
    }
    return rename(from, to);
  };
}

const state = new DiskState(path.join(options.uploadDir, '.tmp'), false);

/** Any other name is a method of `StorageService`. */
const CALLS = {
  runtime: () => ({ platform: process.platform, ...process.versions }),
  read: (key, store) => text(storage.in(store).read(key)),
  list: (dir) => keysOf(storage.list(dir)),
  orphans: (dir, used) => keysOf(storage.orphans(dir, { inUse: () => used, olderThanMs: 0 })),
  createLink: (key, settings) => app.downloads.createLink(key, settings),
  swap: (id, expected, lease) =>
    state.swap('form', id, expected ?? undefined, {
      value: '{}',
      lease,
      expiresAt: Date.now() + LONGEST_LIFE_MS,
    }),
  renameByHandle,
  renamesByHandle: () => renamesByHandle,
};

@Controller()
class CallController {
  @Post('call')
  async call(@Body() { name, args }) {
    try {
      return { value: await (CALLS[name] ?? storage[name].bind(storage))(...args) };
    } catch (error) {
      return { error: { code: error.code, message: `${error.message} (${error.cause})` } };
    }
  }
}

const app = await createApp(
  {
    tus: true,
    links: true,
    compress: { resolve: (vindexes) => vindexes },
    fileFields: { upload: { tickets: true }, DEXTUploadX5_FileData: {} },
    ...options,
  },
  { port, handler, controllers: [CallController], logger: ['error'], forgetsCalls: true },
);
const storage: StorageService = app.nest.get(StorageService);

// In case the test's process was killed.
setTimeout(() => process.exit(1), LONGEST_LIFE_MS);
