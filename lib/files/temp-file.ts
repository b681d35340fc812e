import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { hideSystemError, UploadError } from '../common/upload-error.js';
import type { Sample } from '../rules/signatures/check-signature.js';
import type { ByteRange, Destination, Published, Storage } from '../storage/storage.js';

export interface SavedFile extends Published {
  size: number;
}

/** Runs a change to the temporary file, if and when its request may make one. */
export type ChangeGuard = <T>(change: () => Promise<T>) => Promise<T>;

/** A received file until it is saved or removed, whichever comes first. */
export class TempFile {
  #saving?: Promise<SavedFile>;
  #saved?: SavedFile;
  #isClosed = false;

  constructor(
    private readonly storage: Storage,
    readonly location: string,
    readonly size: number,
    private readonly guard: ChangeGuard,
  ) {}

  get isSaved(): boolean {
    return !!this.#saved;
  }

  save(destination: () => Promise<Destination>): Promise<SavedFile> {
    return (this.#saving ??= this.#save(destination).catch((error) => {
      this.#saving = undefined;
      throw error;
    }));
  }

  read(range?: ByteRange): Readable {
    if (!this.#saved) this.#checkOpen();
    return Readable.from(this.#read(range), { objectMode: false });
  }

  sample(extension: string): Sample {
    const read = (start: number, length: number) =>
      buffer(this.read({ start, end: start + length - 1 }));
    return { extension, size: this.size, read };
  }

  /** Lets a save under way finish, and allows no later one. */
  async close(): Promise<void> {
    this.#isClosed = true;
    await this.whenIdle();
  }

  async whenIdle(): Promise<void> {
    await this.#saving?.catch(() => undefined);
  }

  async discard(): Promise<void> {
    await this.close();
    if (!this.#saved) await this.guard(() => this.storage.removeTemp(this.location));
  }

  async #save(destination: () => Promise<Destination>): Promise<SavedFile> {
    this.#checkOpen();
    const published = await this.guard(async () =>
      this.storage.publish(this.location, this.size, await destination()),
    );
    return (this.#saved = { ...published, size: this.size });
  }

  async *#read(range?: ByteRange): AsyncGenerator<Buffer> {
    const location = this.#saved?.savedPath ?? this.location;
    let start = range?.start ?? 0;
    try {
      for await (const chunk of this.storage.read(location, range)) {
        start += chunk.length;
        yield chunk;
      }
    } catch (error) {
      // A save may have moved the file from under us.
      await this.whenIdle();
      if (!this.#saved || this.#saved.savedPath === location) throw hideSystemError(error);
      if (start < this.size) yield* this.#read({ start, end: range?.end ?? this.size - 1 });
    }
  }

  #checkOpen(): void {
    if (!this.#isClosed) return;
    const message = 'The file is gone: it was discarded, or its request has ended.';
    throw new UploadError('FILE_GONE', message);
  }
}
