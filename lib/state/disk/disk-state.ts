import fs from 'node:fs/promises';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { randomId } from '../../common/ids.js';
import { hasCode, ignoring } from '../../common/upload-error.js';
import type {
  ExpiryListener,
  ListedRecord,
  RecordContent,
  RecordKind,
  RecordStore,
  StoredRecord,
} from '../record-store.js';
import { inBurst } from '../../common/fs/bursts.js';
import {
  ifMissing,
  inFolder,
  MISSING,
  namesIn,
  removeFile,
  using,
} from '../../common/fs/file-system.js';
import { flushFolder } from '../../common/fs/flushing.js';
import { bypassCacheIfMissing } from '../../common/fs/fresh-reads.js';
import { retryWhileLocked, removeFolder, rename, unlink } from '../../common/fs/held-files.js';

const HEAD = /^head\.([0-9a-f]{32})\.[0-9a-f]{32}\.(\d+)\.([\w-]*)$/;
const RECORD_FOLDER = /^[0-9a-f]{32}(\.new)?$/;
const HEADLESS_RETRIES = 3;

/**
 * A record is a folder with a value file and an empty head file, whose name holds the rest.
 * Renaming the head is the compare-and-swap: it fails once someone else has renamed it.
 * A lease therefore changes without a write, even on a full disk.
 */
export class DiskState implements RecordStore {
  readonly #root: string;

  constructor(
    tempDir: string,
    private readonly fsync: boolean,
  ) {
    this.#root = path.join(tempDir, 'dext-state');
  }

  async read(kind: RecordKind, id: string): Promise<StoredRecord | undefined> {
    const folder = path.join(this.#root, kind, id);
    for (let previous: string | undefined; ;) {
      const head = await readHead(folder);
      if (!head) return undefined;
      const value = await retryWhileLocked(() => fs.readFile(head.path, 'utf8')).catch(ifMissing);
      if (value) return { ...head, value };
      // The same head twice with no value is no race: a power cut without fsync lost it.
      if (head.revision === previous) await removeHead(folder, head.revision);
      previous = head.revision;
    }
  }

  swap(kind: RecordKind, id: string, expected: StoredRecord | undefined, next: RecordContent) {
    const folder = path.join(this.#root, kind, id);
    return expected ? this.#replace(folder, expected, next) : this.#create(folder, next);
  }

  remove(kind: RecordKind, id: string, expected: StoredRecord): Promise<boolean> {
    return removeHead(path.join(this.#root, kind, id), expected.revision);
  }

  async *list(kind: RecordKind): AsyncGenerator<ListedRecord> {
    for await (const id of namesIn(path.join(this.#root, kind))) {
      if (!RECORD_FOLDER.test(id) || id.endsWith('.new')) continue;
      const record = await this.read(kind, id);
      if (record) yield { id, record };
    }
  }

  async sweep(kind: RecordKind, now: number, debrisTime: number, onExpired?: ExpiryListener) {
    for await (const name of namesIn(path.join(this.#root, kind))) {
      if (!RECORD_FOLDER.test(name)) continue;
      const folder = path.join(this.#root, kind, name);
      const head = name.endsWith('.new') ? undefined : await readHead(folder);
      if (head) {
        if (head.expiresAt < now) await this.#expire(kind, name, now, onExpired);
      } else if (((await fs.stat(folder).catch(ifMissing))?.mtimeMs ?? now) < debrisTime) {
        if (name.endsWith('.new')) await removeDraft(folder);
        else await clearIfHeadless(folder);
      }
    }
  }

  async #expire(kind: RecordKind, id: string, now: number, onExpired?: ExpiryListener) {
    const record = await this.read(kind, id);
    if (!record || record.expiresAt >= now) return;
    if (!(await this.remove(kind, id, record)) || !onExpired) return;
    // Or a power cut could bring the record back, and it would expire a second time.
    if (this.fsync) await flushFolder(path.join(this.#root, kind));
    await onExpired(record, id);
  }

  async #create(folder: string, next: RecordContent): Promise<StoredRecord | undefined> {
    const parent = path.dirname(folder);
    const draft = path.join(parent, `${randomId()}.new`);
    const valueId = randomId();
    const record = describe(folder, valueId, next);
    try {
      await inFolder(parent, () => fs.mkdir(draft));
      await fs.writeFile(path.join(draft, record.revision), '');
      await this.#writeValue(valuePath(draft, valueId), next.value);
      if (this.fsync) await flushFolder(draft);
      await rename(draft, folder);
    } catch (error) {
      await removeDraft(draft);
      if (await hasLanded(folder, valueId)) return this.#settle(parent, record);
      if (!hasCode(error, 'ENOTEMPTY', 'EEXIST', 'EISDIR')) throw error;
      return (await clearIfHeadless(folder)) ? this.#create(folder, next) : undefined;
    }
    return this.#settle(parent, record);
  }

  async #settle(parent: string, record: StoredRecord): Promise<StoredRecord> {
    if (this.fsync) await flushFolder(parent);
    return record;
  }

  async #replace(folder: string, expected: StoredRecord, next: RecordContent) {
    const oldValueId = HEAD.exec(expected.revision)?.[1] ?? '';
    const isNewValue = next.value !== expected.value;
    const valueId = isNewValue ? randomId() : oldValueId;
    const record = describe(folder, valueId, next);
    try {
      if (isNewValue) await this.#writeValue(record.path, next.value);
      const head = path.join(folder, expected.revision);
      await inBurst(() => rename(head, path.join(folder, record.revision)));
    } catch (error) {
      if (!isNewValue) return ifMissing(error);
      if (!(await hasLanded(folder, valueId))) {
        await removeFile(record.path);
        return ifMissing(error);
      }
    }
    if (this.fsync && (next.flush ?? isNewValue)) await flushFolder(folder).catch(ifMissing);
    // If this fails, the file goes with the record.
    if (isNewValue) await removeFile(valuePath(folder, oldValueId)).catch(() => undefined);
    return record;
  }

  #writeValue(file: string, value: string): Promise<void> {
    return using(fs.open(file, 'wx', 0o600), async (handle) => {
      await handle.writeFile(value);
      if (this.fsync) await handle.datasync();
    });
  }
}

const removeDraft = (draft: string) =>
  retryWhileLocked(() => fs.rm(draft, { recursive: true, force: true }));

const valuePath = (folder: string, valueId: string) => path.join(folder, `${valueId}.json`);

function describe(folder: string, valueId: string, { value, lease, expiresAt }: RecordContent) {
  const revision = `head.${valueId}.${randomId()}.${expiresAt}.${lease}`;
  return { value, lease, expiresAt, revision, path: valuePath(folder, valueId) };
}

/** A listing can miss a name that is being renamed, so a folder with no head is read again. */
async function list(folder: string): Promise<{ names: string[]; head?: RegExpExecArray }> {
  const tempDir = path.join(folder, '../../..');
  for (let attempt = 0; ; attempt++) {
    const listing = bypassCacheIfMissing(tempDir, folder, () => fs.readdir(folder));
    const names = (await listing.catch(ifMissing)) ?? [];
    const head = names.map((name) => HEAD.exec(name)).find(Boolean) ?? undefined;
    if (head || names.length === 0 || attempt === HEADLESS_RETRIES) return { names, head };
    await sleep(2);
  }
}

async function readHead(folder: string) {
  const { head } = await list(folder);
  if (!head) return undefined;
  const [revision, valueId = '', expiresAt, lease = ''] = head;
  return { revision, lease, expiresAt: Number(expiresAt), path: valuePath(folder, valueId) };
}

/** A network file system can carry out a rename, lose the answer, and report a failure. */
async function hasLanded(folder: string, valueId: string): Promise<boolean> {
  return (await readHead(folder))?.path === valuePath(folder, valueId);
}

async function removeHead(folder: string, revision: string): Promise<boolean> {
  const removing = unlink(path.join(folder, revision)).then(() => true);
  if (!(await removing.catch(ifMissing))) return false;
  await removeFile(valuePath(folder, HEAD.exec(revision)?.[1] ?? ''));
  await clearIfHeadless(folder);
  return true;
}

/** Removes names one by one, because a new record can take the folder's place meanwhile. */
async function clearIfHeadless(folder: string): Promise<boolean> {
  const { names, head } = await list(folder);
  if (head) return false;
  for (const name of names) await removeFile(path.join(folder, name));
  await removeFolder(folder).catch(ignoring(...MISSING, 'ENOTEMPTY', 'EEXIST'));
  return true;
}
