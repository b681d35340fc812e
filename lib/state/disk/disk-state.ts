import fs from 'node:fs/promises';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { finishAll } from '../../common/concurrency.js';
import { randomId } from '../../common/ids.js';
import { hasCode, ignoring, UploadError } from '../../common/upload-error.js';
import type {
  ExpiryListener,
  ListedRecord,
  RecordContent,
  RecordKind,
  RecordStore,
  StoredRecord,
} from '../record-store.js';
import { ifMissing, inFolder, MISSING, namesIn, removeFile } from '../../common/fs/file-system.js';
import { flushFolder } from '../../common/fs/flushing.js';
import { bypassCacheIfMissing } from '../../common/fs/fresh-reads.js';
import { retryWhileLocked, removeFolder, rename, unlink } from '../../common/fs/held-files.js';
import { inBurst } from '../../common/fs/bursts.js';
import { close, datasync, open, writeAll } from '../../common/fs/descriptors.js';
import { isOnLocalDisk } from '../../common/fs/local-disk.js';
import { changeHead } from './change-head.js';
import {
  describe,
  isHead,
  isTorn,
  isUnflushed,
  parseHead,
  unflushedValueId,
  valueIdOf,
  valuePath,
} from './record-names.js';

const RECORD_FOLDER = /^[0-9a-f]{32}(\.new)?$/;
const HEADLESS_RETRIES = 3;
/** Far more races than one call loses in a row. */
const MOST_TRIES = 100;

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
    let previous: string | undefined;
    for (let tries = 0; tries < MOST_TRIES; tries++) {
      const head = await readHead(folder);
      if (!head) return undefined;
      const value = await retryWhileLocked(() => fs.readFile(head.path, 'utf8')).catch(ifMissing);
      if (value && !isTorn(valueIdOf(head.revision), value)) return { ...head, value };
      // The same head twice without a whole value is no race: a power cut tore an unflushed record.
      if (head.revision === previous) {
        await removeFile(path.join(folder, head.revision));
        await clearIfHeadless(folder);
      }
      previous = head.revision;
    }
    throw unfitFolder(folder, 'lists files that cannot be opened');
  }

  swap(kind: RecordKind, id: string, expected: StoredRecord | undefined, next: RecordContent) {
    const folder = path.join(this.#root, kind, id);
    return expected ? this.#replace(folder, expected, next) : this.#create(folder, next);
  }

  async remove(kind: RecordKind, id: string, { revision }: StoredRecord): Promise<boolean> {
    const folder = path.join(this.#root, kind, id);
    const removing = changeHead(folder, revision, unlink).then(() => true);
    if (!(await removing.catch(ifMissing))) return false;
    await removeFile(valuePath(folder, valueIdOf(revision)));
    await clearIfHeadless(folder);
    return true;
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

  async #create(folder: string, next: RecordContent, tries = 1): Promise<StoredRecord | undefined> {
    const parent = path.dirname(folder);
    const draft = path.join(parent, `${randomId()}.new`);
    const flush = this.fsync && (next.flush ?? true);
    const valueId = this.fsync && !flush ? unflushedValueId(next.value) : randomId();
    const record = describe(folder, valueId, next);
    try {
      await inFolder(parent, () => inBurst(() => fs.mkdir(draft)));
      await finishAll([
        open(path.join(draft, record.revision), 'wx').then(close),
        writeValue(valuePath(draft, valueId), next.value, flush),
      ]);
      if (flush) await flushFolder(draft);
      await inBurst(() => rename(draft, folder));
    } catch (error) {
      await removeDraft(draft);
      if (!(await hasLanded(folder, valueId))) {
        if (!hasCode(error, 'ENOTEMPTY', 'EEXIST', 'EISDIR')) throw error;
        if (!(await clearIfHeadless(folder))) return undefined;
        if (tries < MOST_TRIES) return this.#create(folder, next, tries + 1);
        throw unfitFolder(folder, 'holds no record, and can be neither removed nor replaced');
      }
    }
    if (flush) await flushFolder(parent);
    return record;
  }

  async #replace(folder: string, expected: StoredRecord, next: RecordContent) {
    const oldValueId = valueIdOf(expected.revision);
    const flush = this.fsync && (next.flush ?? next.value !== expected.value);
    const isFirstFlush = flush && isUnflushed(oldValueId);
    // A value that takes a flushed one's place is always flushed, or a power cut could lose both.
    const staysUnflushed = !flush && isUnflushed(oldValueId);
    const isNewValue = next.value !== expected.value || isFirstFlush;
    let valueId = oldValueId;
    if (isNewValue) valueId = staysUnflushed ? unflushedValueId(next.value) : randomId();
    const record = describe(folder, valueId, next);
    try {
      if (isNewValue) {
        const writing = writeValue(record.path, next.value, this.fsync && !staysUnflushed);
        // The folder's own name comes first: once the head is renamed, nobody knows that it is due.
        await finishAll(isFirstFlush ? [writing, flushFolder(path.dirname(folder))] : [writing]);
      }
      const newHead = path.join(folder, record.revision);
      await changeHead(folder, expected.revision, (head) => inBurst(() => rename(head, newHead)));
    } catch (error) {
      if (!isNewValue) return ifMissing(error);
      if (!(await hasLanded(folder, valueId))) {
        await removeFile(record.path);
        return ifMissing(error);
      }
    }
    if (flush) await flushFolder(folder).catch(ifMissing);
    // If this fails, the old value goes with the record.
    if (isNewValue) await removeFile(valuePath(folder, oldValueId)).catch(() => undefined);
    return record;
  }
}

async function writeValue(file: string, value: string, flush: boolean): Promise<void> {
  const descriptor = await open(file, 'wx', 0o600);
  try {
    await writeAll(descriptor, value);
    if (flush) await datasync(descriptor);
  } finally {
    await close(descriptor);
  }
}

/** The folder's path is for the log alone. */
const unfitFolder = (folder: string, symptom: string) =>
  new UploadError(
    'STORAGE_FAILED',
    `The file system of tempDir cannot keep the state of uploads: a folder ${symptom}.`,
    new Error(`${folder} ${symptom}.`),
  );

const removeDraft = (draft: string) =>
  retryWhileLocked(() => fs.rm(draft, { recursive: true, force: true }));

/** A listing can miss a name that is being renamed, so a folder with no head is read again. */
async function list(folder: string): Promise<{ names: string[]; head?: string }> {
  const tempDir = path.join(folder, '../../..');
  for (let attempt = 0; ; attempt++) {
    const look = () => inBurst(() => fs.readdir(folder));
    const listing = isOnLocalDisk(tempDir) ? look() : bypassCacheIfMissing(tempDir, folder, look);
    const names = (await listing.catch(ifMissing)) ?? [];
    const head = names.find(isHead);
    if (head || names.length === 0 || attempt === HEADLESS_RETRIES) return { names, head };
    await sleep(2);
  }
}

async function readHead(folder: string) {
  const { head } = await list(folder);
  return head ? parseHead(folder, head) : undefined;
}

/** A network file system can carry out a rename, lose the answer, and report a failure. */
async function hasLanded(folder: string, valueId: string): Promise<boolean> {
  return (await readHead(folder))?.path === valuePath(folder, valueId);
}

/** Removes names one by one, because a new record can take the folder's place meanwhile. */
async function clearIfHeadless(folder: string): Promise<boolean> {
  const { names, head } = await list(folder);
  if (head) return false;
  for (const name of names) await removeFile(path.join(folder, name));
  await removeFolder(folder).catch(ignoring(...MISSING, 'ENOTEMPTY', 'EEXIST'));
  return true;
}
