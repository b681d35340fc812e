import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { hideSystemError, UploadError } from '../common/upload-error.js';
import type { Sample } from '../rules/signatures/sample.js';
import type { ByteRange, TempSource, Storage } from '../storage/storage.js';
import type { Save, SavedFile } from '../storage/store.js';
import type { Transaction } from './transaction.js';
import type { FileNotes, Ticket } from './upload-context.js';

export type { SavedFile };

/** Runs a change to the temporary file, if and when its request may make one. */
export type ChangeGuard = <T>(change: () => Promise<T>) => Promise<T>;

// A handler that saves 10,000 files at once must not open 10,000.
export const CHANGES_AT_ONCE = 16;

// Each process that a file visits adds a mark of its own, and its record must stay small.
const MOST_MARKS = 16;

const gone = (why: string) => new UploadError('FILE_GONE', `The file is gone: ${why}.`);

/** What the file's wire knows of it, and wants to hear. */
export interface TempFileNotes extends FileNotes {
  /** Runs when a transaction has made the save final. */
  onCommit?: () => Promise<void>;
}

/** How the app keeps the file, from the call on. `undo` takes back the save or the ticket. */
type Keeping = { undo?: () => Promise<void> } & (
  | { by: 'save'; result: Promise<SavedFile>; save?: Save }
  | { by: 'ticket'; result: Promise<string> }
);

/** A received file until it is saved, staged or removed, whichever comes first. */
export class TempFile implements FileNotes {
  /** Absent for a file in memory. */
  readonly location?: string;
  readonly share?: FileNotes['share'];
  readonly #onCommit?: () => Promise<void>;
  #passedHooks?: string[];
  /** Absent once the file is closed. */
  #source?: TempSource;
  /** Whether there is still a file at `location`. */
  #isStored: boolean;
  #keeping?: Keeping;
  /** The app's transaction that has saved the file, until it ends. */
  #transaction?: Transaction;
  #isCommitted = false;
  #isRolledBack = false;

  constructor(
    private readonly storage: Pick<Storage, 'read' | 'removeTemp'>,
    source: TempSource,
    readonly size: number,
    private readonly guard: ChangeGuard,
    notes: TempFileNotes = {},
  ) {
    this.#source = source;
    this.location = typeof source === 'string' ? source : undefined;
    this.#isStored = typeof source === 'string';
    this.share = notes.share;
    this.#onCommit = notes.onCommit;
    this.#passedHooks = notes.passedHooks;
  }

  get passedHooks(): string[] | undefined {
    return this.#passedHooks;
  }

  get saved(): SavedFile | undefined {
    return this.#save?.file;
  }

  get isSaved(): boolean {
    return !!this.#save;
  }

  /** Whether a transaction has made its save final. */
  get isCommitted(): boolean {
    return this.#isCommitted;
  }

  /** Whether a save has taken the temporary file away, so that no other request can use it. */
  get wasMoved(): boolean {
    return this.isSaved && !this.#isStored;
  }

  /** There while the app's transaction has the file. It can outlast the handler that began it. */
  get transactionEnd(): Promise<void> | undefined {
    return this.#transaction?.ended;
  }

  /** Notes that the `afterUpload` hook with this mark has passed the file. */
  notePassed(mark: string): void {
    this.#passedHooks = [...(this.#passedHooks ?? []), mark].slice(-MOST_MARKS);
  }

  /** Until the transaction ends, it alone decides what becomes of the file's save. */
  join(transaction: Transaction): void {
    if (this.#transaction === transaction) return;
    if (this.#transaction) throw gone('another transaction, which is still open, has saved it');
    const isItsOwn = !this.#keeping;
    this.#transaction = transaction;
    transaction.add({
      commit: async () => {
        this.#transaction = undefined;
        if (!this.#keeping || !this.isSaved) return;
        this.#keeping.undo = undefined;
        this.#isCommitted = true;
        await this.#onCommit?.();
      },
      undo: async () => {
        this.#transaction = undefined;
        if (isItsOwn || this.#isRolledBack) await this.#takeBack();
      },
    });
  }

  // On disk, a file that was both saved and staged would be one file under two names.
  save(publish: (source: TempSource) => Promise<Save>): Promise<SavedFile> {
    if (this.#keeping?.by === 'ticket')
      throw gone('it was staged, so the request that uses its ticket saves it');
    if (this.#keeping) return this.#keeping.result;
    const result: Promise<SavedFile> = this.#keep(publish, (save) => {
      this.#keeping = { by: 'save', result, save, undo: save.undo };
      if (!save.undo) this.#isStored = false;
      return save.file;
    });
    this.#keeping = { by: 'save', result };
    return result;
  }

  stage(issue: (source: TempSource) => Promise<Ticket>): Promise<string> {
    if (this.#keeping?.by === 'save') throw gone('it was saved, so it cannot be staged');
    if (this.#keeping) return this.#keeping.result;
    const result: Promise<string> = this.#keep(issue, (ticket) => {
      this.#keeping = { by: 'ticket', result, undo: () => ticket.revoke() };
      return ticket.text;
    });
    this.#keeping = { by: 'ticket', result };
    return result;
  }

  read(range?: ByteRange): Readable {
    const source = this.saved?.savedPath ?? this.#openSource();
    // Bytes in memory are copied, since the reader may change what it gets.
    const chunks =
      typeof source === 'string'
        ? this.#read(this.#save?.storage ?? this.storage, source, range)
        : [Buffer.from(source.subarray(range?.start, range && range.end + 1))];
    return Readable.from(chunks, { objectMode: false });
  }

  sample(extension: string): Sample {
    const read = (start: number, length: number) =>
      buffer(this.read({ start, end: start + length - 1 }));
    return { extension, size: this.size, read };
  }

  /** Lets a save under way finish, and allows no later one. */
  close(): Promise<void> {
    this.#source = undefined;
    return this.whenIdle();
  }

  async whenIdle(): Promise<void> {
    if (!this.isSaved) await this.#keeping?.result.catch(() => undefined);
  }

  /** Closes the file, and takes back its save or its ticket, unless a transaction decides that. */
  async rollBack(): Promise<void> {
    await this.close();
    this.#isRolledBack = true;
    if (!this.#transaction) await this.#takeBack();
  }

  /** At the app's wish. What a save has left is kept: a rollback goes back to it. */
  async discard(): Promise<void> {
    await this.close();
    if (!this.isSaved) await this.remove();
  }

  /** Removes whatever is still in temporary storage. */
  async remove(): Promise<void> {
    await this.close();
    const { location } = this;
    if (location && this.#isStored) await this.guard(() => this.storage.removeTemp(location));
    this.#isStored = false;
  }

  get #save(): Save | undefined {
    return this.#keeping?.by === 'save' ? this.#keeping.save : undefined;
  }

  /** If `change` fails, the app may try again, by either means. */
  #keep<T, R>(change: (source: TempSource) => Promise<T>, note: (done: T) => R): Promise<R> {
    const source = this.#openSource();
    return this.guard(() => change(source)).then(note, (error) => {
      this.#keeping = undefined;
      throw error;
    });
  }

  async #takeBack(): Promise<void> {
    const undo = this.#keeping?.undo;
    if (!undo) return;
    this.#keeping = undefined;
    await undo();
  }

  async *#read(
    storage: Save['storage'],
    location: string,
    range?: ByteRange,
  ): AsyncGenerator<Buffer> {
    let start = range?.start ?? 0;
    try {
      for await (const chunk of storage.read(location, range)) {
        start += chunk.length;
        yield chunk;
      }
    } catch (error) {
      // A save may have moved the file from under us.
      await this.whenIdle();
      const save = this.#save;
      if (!save || save.file.savedPath === location) throw hideSystemError(error);
      const rest = { start, end: range?.end ?? this.size - 1 };
      if (start < this.size) yield* this.#read(save.storage, save.file.savedPath, rest);
    }
  }

  #openSource(): TempSource {
    if (this.#source === undefined) throw gone('it was discarded, or its request has ended');
    return this.#source;
  }
}
