import { SharedLog } from './shared-log.js';

/** A node's side of the journal. See journal.ts. */
export class JournalWriter {
  readonly #log: SharedLog;
  readonly #failures = { record: 0, removal: 0 };
  #runCount = 0;

  constructor(path: string) {
    this.#log = new SharedLog(path);
  }

  note(entry: object) {
    this.#log.append({ pid: process.pid, ...entry });
  }

  beginRun(facts: object) {
    const id = `${process.pid}-${this.#runCount++}`;
    const before = { ...this.#failures };
    const note = (entry) => this.note({ id, ...entry });
    note({ ...facts, begunAt: Date.now() });
    const noteWithFailures = (entry) =>
      note({
        ...entry,
        mayBeUnrecorded: this.#failures.record > before.record,
        mayNotBeUndone: this.#failures.removal > before.removal,
      });
    return { id, note, noteWithFailures };
  }

  /** Storage may go on removing what such a save has left. */
  noteFailedSave() {
    this.#failures.removal++;
  }

  noteLogged(message, details) {
    if (/^(Settling|Committing)/.test(message)) this.#failures.record++;
    if (/^(Undoing|Removing ")/.test(message)) this.#failures.removal++;
    this.note({ logged: `${message} ${details}`.slice(0, 600), at: Date.now() });
  }
}
