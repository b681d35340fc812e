import type { Attempt } from './control.js';
import { isAppsConflict, UploadFailure, withRetry } from './failure.js';
import type { ResumableFile } from './resumable-file.js';
import { checksumOf } from './slices.js';
import { post } from './transport.js';

const DEFAULT_BLOCK_SIZE = 10 * 1024 * 1024;
const MAX_REPLIES_WITHOUT_PROGRESS = 6;

/** EXTS: one file, in blocks. */
export class BlockUpload {
  readonly #total: number;
  readonly #blockSize: number;
  #furthest = 0;
  #hasConflicted = false;
  #throttledOffset?: number;
  /** A failure of the last block, and how much the server must still hold for a retry to be safe. */
  #doubt?: { failure: UploadFailure; held: number };

  constructor(private readonly file: ResumableFile) {
    this.#total = file.item.file.size;
    this.#blockSize = file.options.blockSize ?? DEFAULT_BLOCK_SIZE;
  }

  /** Sends the file from `offset` on. Gives the handler's reply. */
  async send(offset: number, attempt: Attempt): Promise<string> {
    const { signal } = attempt;
    // The bytes are gone, so the handler may have saved them before it failed.
    if (this.#doubt && offset < this.#doubt.held) throw withRetry(this.#doubt.failure, false);

    for (let stalls = 0; stalls < MAX_REPLIES_WITHOUT_PROGRESS;) {
      const start = offset;
      const reply = await this.#sendBlock(start, signal);
      if (this.#isLast(start)) return reply;
      offset = this.file.readPosition(reply, signal);
      if (offset <= start) stalls++;
      if (offset <= this.#furthest) continue;
      [this.#furthest, stalls] = [offset, 0];
      attempt.advance();
    }
    throw new UploadFailure('The server takes no more of the file.', 200);
  }

  /** Where to go on, if the last try ended because a rate limit turned a block away. */
  takeThrottledOffset(): number | undefined {
    const offset = this.#throttledOffset;
    this.#throttledOffset = undefined;
    return offset;
  }

  async #sendBlock(offset: number, signal: AbortSignal): Promise<string> {
    const { item, options } = this.file;
    const block = item.file.slice(offset, offset + this.#blockSize);
    const form = this.file.form('attaching').describe(item);
    form.field('DEXT_CHECKSUM_HASH', options.checksum ? await checksumOf(block) : '');
    const start = form.file(item.name, block, 'application/octet-stream');
    if (this.#isLast(offset)) form.field('DEXTUploadX5_MetaData', item.metadata);
    const onSent = (sent: number) =>
      this.file.report(offset + Math.max(0, Math.min(sent - start, block.size)));
    try {
      const confirm = this.#isLast(offset) ? () => this.file.prepare(signal) : undefined;
      return await post(form, options, signal, onSent, confirm);
    } catch (error) {
      throw error instanceof UploadFailure ? this.#weigh(error, offset) : error;
    }
  }

  /** Decides what the failure of the block at `offset` means for the next try. */
  #weigh(failure: UploadFailure, offset: number): UploadFailure {
    // If the 429 was the handler's own, the upload is gone, and the block will meet a 409.
    if (failure.status === 429) [this.#throttledOffset, this.#hasConflicted] = [offset, false];
    if (this.#isLast(offset) && (failure.status >= 500 || isAppsConflict(failure)))
      this.#doubt = { failure, held: failure.status > 500 ? offset : this.#total };
    // The upload was taken over or has expired, and preparing sorts both out. Only once, so
    // that two pages cannot take it from each other for ever.
    if (failure.status !== 409 || this.#hasConflicted) return failure;
    this.#hasConflicted = true;
    return withRetry(failure, true);
  }

  #isLast(offset: number): boolean {
    return offset + this.#blockSize >= this.#total;
  }
}
