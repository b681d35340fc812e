import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { hideSystemError, UploadError } from '../common/upload-error.js';
import type { Sample } from '../rules/signatures/sample.js';
import type { ByteRange, Destination, TempSource, Published, Storage } from '../storage/storage.js';
import type { Transaction } from './transaction.js';
import type { FileNotes, Ticket } from './upload-context.js';

export interface SavedFile extends Published {
  size: number;
}

/** Runs a change to the temporary file, if and when its request may make one. */
export type ChangeGuard = <T>(change: () => Promise<T>) => Promise<T>;

// A handler that saves 10,000 files at once must not open 10,000.
export const CHANGES_AT_ONCE = 16;

const gone = (why: string) => new UploadError('FILE_GONE', `The file is gone: ${why}.`);

/** A received file until it is saved, staged or removed, whichever comes first. */
export class TempFile implements FileNotes {
  /** Absent for a file in memory. */
  readonly location?: string;
  /** Runs when a transaction has made the save final. */
  onCommit?: () => Promise<void>;
  isCommitted = false;
  passedHooks?: string[];
  share?: FileNotes['share'];
  /** Absent once the file is closed. */
  #source?: TempSource;
  /** Whether there is still a file at `location`. */
  #isStored: boolean;
  #saving?: Promise<SavedFile>;
  #saved?: SavedFile;
  #staging?: Promise<string>;
  /** Takes back the save or the ticket. */
  #undo?: () => Promise<void>;
  /** The app's transaction that has saved the file, until it ends. */
  #transaction?: Transaction;
  #isRolledBack = false;

  constructor(
    private readonly storage: Pick<Storage, 'publish' | 'read' | 'removeTemp'>,
    source: TempSource,
    readonly size: number,
    private readonly guard: ChangeGuard,
  ) {
    this.#source = source;
    this.location = typeof source === 'string' ? source : undefined;
    this.#isStored = typeof source === 'string';
  }

  get isSaved(): boolean {
    return !!this.#saved;
  }

  /** Whether a save has taken the temporary file away, so that no other request can use it. */
  get wasMoved(): boolean {
    return this.isSaved && !this.#isStored;
  }

  /** There while the app's transaction has the file. It can outlast the handler that began it. */
  get transactionEnd(): Promise<void> | undefined {
    return this.#transaction?.ended;
  }

  /** Until the transaction ends, it alone decides what becomes of the file's save. */
  join(transaction: Transaction): void {
    if (this.#transaction === transaction) return;
    if (this.#transaction) throw gone('another transaction, which is still open, has saved it');
    const isItsOwn = !this.#saving && !this.#staging;
    this.#transaction = transaction;
    transaction.add({
      commit: async () => {
        this.#transaction = undefined;
        if (!this.#saved) return;
        this.#undo = undefined;
        this.isCommitted = true;
        await this.onCommit?.();
      },
      undo: async () => {
        this.#transaction = undefined;
        if (isItsOwn || this.#isRolledBack) await this.#takeBack();
      },
    });
  }

  // On disk, a file that was both saved and staged would be one file under two names.
  save(destination: () => Promise<Destination>): Promise<SavedFile> {
    if (this.#staging) throw gone('it was staged, so the request that uses its ticket saves it');
    return (this.#saving ??= this.#save(this.#openSource(), destination).catch((error) => {
      this.#saving = undefined;
      throw error;
    }));
  }

  stage(issue: (source: TempSource) => Promise<Ticket>): Promise<string> {
    if (this.#saving) throw gone('it was saved, so it cannot be staged');
    return (this.#staging ??= this.#stage(this.#openSource(), issue).catch((error) => {
      this.#staging = undefined;
      throw error;
    }));
  }

  read(range?: ByteRange): Readable {
    const source = this.#saved?.savedPath ?? this.#openSource();
    // A copy, since the reader may change what it gets.
    const chunks =
      typeof source === 'string'
        ? this.#read(source, range)
        : [Buffer.from(source.subarray(range?.start, range && range.end + 1))];
    return Readable.from(chunks, { objectMode: false });
  }

  sample(extension: string): Sample {
    const read = (start: number, length: number) =>
      buffer(this.read({ start, end: start + length - 1 }));
    return { extension, size: this.size, read };
  }

  /** Lets a save under way finish, and allows no later one. */
  async close(): Promise<void> {
    this.#source = undefined;
    await this.whenIdle();
  }

  async whenIdle(): Promise<void> {
    await (this.#saving ?? this.#staging)?.catch(() => undefined);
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
    if (!this.#saved) await this.remove();
  }

  /** Removes whatever is still in temporary storage. */
  async remove(): Promise<void> {
    await this.close();
    const { location } = this;
    if (location && this.#isStored) await this.guard(() => this.storage.removeTemp(location));
    this.#isStored = false;
  }

  async #takeBack(): Promise<void> {
    const undo = this.#undo;
    if (!undo) return;
    this.#undo = this.#saving = this.#saved = this.#staging = undefined;
    await undo();
  }

  async #save(source: TempSource, destination: () => Promise<Destination>): Promise<SavedFile> {
    const { undo, ...published } = await this.guard(async () =>
      this.storage.publish(source, this.size, await destination()),
    );
    this.#undo = undo;
    if (!undo) this.#isStored = false;
    return (this.#saved = { ...published, size: this.size });
  }

  async #stage(
    source: TempSource,
    issue: (source: TempSource) => Promise<Ticket>,
  ): Promise<string> {
    const ticket = await this.guard(() => issue(source));
    this.#undo = () => ticket.revoke();
    return ticket.text;
  }

  async *#read(location: string, range?: ByteRange): AsyncGenerator<Buffer> {
    let start = range?.start ?? 0;
    try {
      for await (const chunk of this.storage.read(location, range)) {
        start += chunk.length;
        yield chunk;
      }
    } catch (error) {
      // A save may have moved the file from under us.
      await this.whenIdle();
      const savedPath = this.#saved?.savedPath;
      if (!savedPath || savedPath === location) throw hideSystemError(error);
      if (start < this.size)
        yield* this.#read(savedPath, { start, end: range?.end ?? this.size - 1 });
    }
  }

  #openSource(): TempSource {
    if (this.#source === undefined) throw gone('it was discarded, or its request has ended');
    return this.#source;
  }
}
