import { createCipheriv, createHash } from 'node:crypto';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;

const cleanups = [];

/** Runs at `cleanUp`, last in, first out. */
export const defer = (action) => void cleanups.push(action);

export async function cleanUp() {
  while (cleanups.length > 0) await cleanups.pop()();
}

export function scratch(parent = os.tmpdir()) {
  const folder = fs.realpathSync.native(fs.mkdtempSync(path.join(parent, 'dext-test-')));
  defer(() => fs.rmSync(folder, { recursive: true, force: true, maxRetries: 3 }));
  return folder;
}

/** Bytes that look random, and are the same for the same seed. */
export function bytesOf(size, seed: unknown = 0) {
  const key = createHash('sha256').update(String(seed)).digest();
  return createCipheriv('aes-256-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(size));
}

export const sha = (bytes) => createHash('sha256').update(bytes).digest('hex');

export async function shaOfStream(stream) {
  const hash = createHash('sha256');
  for await (const chunk of stream) hash.update(chunk);
  return hash.digest('hex');
}

export function filesUnder(folder, prefix = '') {
  let entries;
  try {
    entries = fs.readdirSync(path.join(folder, prefix), { withFileTypes: true });
  } catch (error) {
    if (error.code === 'ENOENT') return [];
    throw error;
  }
  return entries
    .flatMap((entry) =>
      entry.isDirectory() ? filesUnder(folder, `${prefix}${entry.name}/`) : prefix + entry.name,
    )
    .sort();
}

export function writeTree(folder, files) {
  for (const [name, content] of Object.entries<any>(files)) {
    fs.mkdirSync(path.dirname(path.join(folder, name)), { recursive: true });
    fs.writeFileSync(path.join(folder, name), content);
  }
}

/** Views of an upload folder with the default tempDir. */
export function storeAt(dir) {
  const temp = () => filesUnder(path.join(dir, '.tmp'));
  return {
    dir,
    saved: () => filesUnder(dir).filter((name) => !name.startsWith('.tmp/')),
    read: (name) => fs.readFileSync(path.join(dir, name)),
    tempBytes: () => temp().filter((name) => !name.startsWith('dext-state/')),
    tempSize: () =>
      temp()
        .filter((name) => !name.startsWith('dext-state/'))
        .reduce(
          (sum, name) =>
            sum + (fs.statSync(path.join(dir, '.tmp', name), { throwIfNoEntry: false })?.size ?? 0),
          0,
        ),
    leftovers: () => temp().filter((name) => !name.startsWith('dext-state/secret/')),
  };
}

/** Retries a check until it stops throwing or giving `false`. */
export async function eventually(check, timeout = 10_000) {
  for (const deadline = Date.now() + timeout; ; await sleep(10)) {
    try {
      if ((await check()) === false) throw new Error(`Never came true: ${check}`);
      return;
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}

/** A promise with its `open` function, to hold a handler at a known point. */
export function latch() {
  let open;
  const promise = new Promise<any>((resolve) => (open = resolve));
  return Object.assign(promise, { open });
}

/** The files under a folder that a process has open. Linux only; elsewhere it sees none. */
export function openFilesUnder(folder, pid: number | string = 'self') {
  const descriptors = `/proc/${pid}/fd`;
  return (fs.existsSync(descriptors) ? fs.readdirSync(descriptors) : []).flatMap((name) => {
    try {
      const target = fs.readlinkSync(path.join(descriptors, name));
      return target.startsWith(folder) ? [target] : [];
    } catch {
      return [];
    }
  });
}
