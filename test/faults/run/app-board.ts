import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { HttpException } from '@nestjs/common';
import type { StorageService } from '../../../lib/index.js';
import type { JournalWriter } from './app-journal.js';
import type { Database } from './database.js';
import { BOARD, EDIT_CONFLICT } from './terms.js';

// Too short to lose a lease, should the fault not come.
const WAIT_FOR_FAULT_MS = 1500;

/** The part of the app under test that keeps files and a database in step. */
export class Board {
  /** Where the operator wants this process to stop, and until when it waits for that. */
  stops: { point: string; until: number }[] = [];

  constructor(
    private readonly storage: StorageService,
    private readonly database: Database,
    private readonly journal: JournalWriter,
  ) {}

  /** Gives a post these files and a new thumbnail, in place of all that it had. */
  async replace(files, headers, run, failIfAsked) {
    const post = headers['x-post'];
    const failAt = (point) => headers['x-fail-at'] === point && failIfAsked(point);
    const pass = (point) => (this.#stopAt(point), failAt(point));
    const dwell = () => sleep(Number(headers['x-dwell']));

    const work = async (tx) => {
      const removed = this.database.rowsOf(post);
      for (const { key } of removed) tx.remove(key);
      const saves = files.map((file) => tx.save(file, { dir: BOARD }));
      // Edits of one post use one name, so it is taken, freed and taken again.
      const thumbnail = () => (files[0].size % 2 ? run.id : Readable.from([run.id]));
      if (files.length > 0) saves.push(tx.write(`${BOARD}/thumbnail-${post}`, thumbnail()));
      for (const save of saves)
        save.catch((error) => error.status === 503 && this.journal.noteFailedSave());
      await dwell();
      pass('amid the saves');
      const added = (await Promise.all(saves)).map(({ key }) => key);
      pass('before a commit');
      // A commit that fails has changed nothing, and one that is stopped at has been made.
      failAt('at a commit');
      if (!this.database.commit({ run: run.id, post, added, removed }))
        throw new HttpException('The post was edited meanwhile.', EDIT_CONFLICT);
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
    for await (const { key } of this.storage.orphans(BOARD, { inUse, olderThanMs: 0 }))
      keys.push(key);
    return keys;
  }

  #stopAt(point) {
    if (!this.stops.some((stop) => stop.point === point && Date.now() < stop.until)) return;
    this.stops = [];
    process.send({ event: point });
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, WAIT_FOR_FAULT_MS);
  }
}
