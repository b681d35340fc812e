import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { HttpException } from '@nestjs/common';
import type { StorageService } from '../../../lib/index.js';
import type { JournalWriter } from './app-journal.js';
import { type Database, isRow } from './database.js';
import { parseKey } from './job.js';
import { BOARD, EDIT_CONFLICT, SHELF, storeOf } from './terms.js';

// Too short to lose a lease, should the fault not come.
const WAIT_FOR_FAULT_MS = 1500;

const conflict = () => new HttpException('The post was edited meanwhile.', EDIT_CONFLICT);

/** The part of the app under test that keeps files and a database in step. */
export class Board {
  /** Where the operator wants this process to stop, and until when it waits for that. */
  stops: { point: string; until: number }[] = [];

  constructor(
    private readonly storage: StorageService,
    private readonly database: Database,
    private readonly journal: JournalWriter,
  ) {}

  /** Gives a post these files and a new thumbnail in place of all that it had, or moves its files. */
  async edit(files, headers, run, failIfAsked) {
    const { 'x-post': post, 'x-folder': dir } = headers;
    const failAt = (point) => headers['x-fail-at'] === point && failIfAsked(point);
    const pass = (point) => (this.#stopAt(point), failAt(point));
    const dwell = () => sleep(Number(headers['x-dwell']));

    const work = async (tx) => {
      const { removed, saves } =
        headers['x-act'] === 'move'
          ? this.#move(tx, post, dir, run)
          : this.#replace(tx, post, dir, run, files);
      for (const save of saves)
        save.catch((error) => error.status === 503 && this.journal.noteFailedSave());
      await dwell();
      pass('amid the saves');
      const added = (await Promise.all(saves)).map(({ key }) => key);
      pass('before a commit');
      // A commit that fails has changed nothing, and one that is stopped at has been made.
      failAt('at a commit');
      if (!this.database.commit({ run: run.id, post, added, removed })) throw conflict();
      this.#stopAt('at a commit');
      return added.slice(0, files.length);
    };

    const results = await this.storage
      .transaction(work)
      .finally(() => run.noteWithFailures({ hasTransactionEnded: true }));
    run.note({ results });
    await dwell();
    pass('after a commit');
    return results;
  }

  async findOrphans() {
    const used = new Set(this.database.rows.map(({ key }) => key));
    const inUse = (keys) => keys.filter((key) => used.has(key));
    const keys = [];
    for (const dir of [BOARD, SHELF]) {
      const orphans = this.storage.in(storeOf(`${dir}/`)).orphans(dir, { inUse, olderThanMs: 0 });
      for await (const { key } of orphans) keys.push(key);
    }
    return keys;
  }

  #replace(tx, post, dir, run, files) {
    const removed = this.database.rowsOf(post);
    for (const { key } of removed) tx.in(storeOf(key)).remove(key);
    const store = storeOf(`${dir}/`);
    const saves = files.map((file) => tx.save(file, { store, dir }));
    // Edits of one post use one name, so it is taken, freed and taken again.
    const thumbnail = () => (files[0].size % 2 ? run.id : Readable.from([run.id]));
    if (files.length > 0) saves.push(tx.in(store).write(`${dir}/thumbnail-${post}`, thumbnail()));
    return { removed, saves };
  }

  /** Moves a post's uploads to the other store, or within their own, where they change folders. */
  #move(tx, post, dir, run) {
    const removed = this.database.rowsOf(post).filter(({ key }) => parseKey(key).fileName);
    run.note({ moved: removed.map(({ key }) => parseKey(key).fileName) });
    const saves = removed.map(async (row) => {
      const { fileName } = parseKey(row.key);
      const isThere = row.key.startsWith(`${dir}/${fileName}`);
      const to = `${dir}/${isThere ? 'moved/' : ''}${fileName}`;
      try {
        return await tx.in(storeOf(row.key)).move(row.key, to, { store: storeOf(to) ?? null });
      } catch (error) {
        // Only an edit that has come first may take the source away.
        throw error.status === 404 && !this.database.rowsOf(post).some(isRow(row))
          ? conflict()
          : error;
      }
    });
    return { removed, saves };
  }

  #stopAt(point) {
    if (!this.stops.some((stop) => stop.point === point && Date.now() < stop.until)) return;
    this.stops = [];
    process.send({ event: point });
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, WAIT_FOR_FAULT_MS);
  }
}
