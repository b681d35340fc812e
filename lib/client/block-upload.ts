import type { BlockSizes } from './block-sizes.js';
import { isSizeLimit, UploadFailure, withRetry } from './failure.js';
import { checkReadable, checksumOf } from './file-bytes.js';
import type { ResumableFile } from './resumable-file.js';
import type { Attempt } from './run.js';

const DEFAULT_BLOCK_SIZE = 10 * 1024 * 1024;
const MAX_REPLIES_WITHOUT_PROGRESS = 6;
/** No proxy's limit is as low as this, so a smaller block that is cut off met a bad line. */
const LOWEST_LIMIT_BY_RESET = 64 * 1024;

/** EXTS: one file, in blocks. */
export class BlockUpload {
  readonly #total: number;
  #furthest = 0;
  #hasConflicted = false;
  /** The block whose connection was cut last, and how often in a row one was cut at its offset. */
  #cut?: { offset: number; size: number; times: number };
  #hasLastStalled = false;

  constructor(private readonly file: ResumableFile) {
    this.#total = file.item.file.size;
  }

  sizeAt(offset: number): number {
    const { blockSize = DEFAULT_BLOCK_SIZE } = this.file.endpoint.options;
    if (blockSize === 'auto') return this.#sizes!.next(offset, this.#total);
    return Math.min(blockSize, this.#total - offset);
  }

  /** Sends the file from `offset` on. Gives the handler's reply. */
  async send(offset: number, attempt: Attempt): Promise<string> {
    this.file.refuseSecondSave(offset);
    // An older server cannot say that its handler is running, only that it has all the bytes.
    const waitsForHandler = this.#hasLastStalled && offset === this.#total;
    if (waitsForHandler || this.#findsLimitByCuts(offset)) attempt.advance();
    this.#hasLastStalled = false;

    for (let fruitless = 0; fruitless < MAX_REPLIES_WITHOUT_PROGRESS;) {
      const start = offset;
      const result = await this.#sendBlock(start, attempt);
      if (typeof result === 'string') return result;
      if (result === undefined) continue;
      offset = result;
      if (offset <= start) fruitless++;
      if (offset <= this.#furthest) continue;
      [this.#furthest, fruitless] = [offset, 0];
      attempt.advance();
    }
    const advice = 'Servers that share uploads must share their state.';
    const message = `The server takes no more of the file: it keeps forgetting the upload. ${advice}`;
    throw new UploadFailure(message, 200, false, 'STATE_NOT_SHARED');
  }

  /** There only for `blockSize: 'auto'`. */
  get #sizes(): BlockSizes | undefined {
    const { endpoint } = this.file;
    return endpoint.options.blockSize === 'auto' ? endpoint.facts.blockSizes : undefined;
  }

  /** Gives the handler's reply, or the next offset, or nothing if a smaller block must be tried. */
  async #sendBlock(offset: number, attempt: Attempt): Promise<string | number | undefined> {
    const { file } = this;
    const { signal } = attempt;
    const size = this.sizeAt(offset);
    const isLast = offset + size === this.#total;
    const { form, start } = await this.#formFor(offset, size);
    let sent = 0;
    const onSent = (bytes: number) =>
      file.report(offset + (sent = Math.max(0, Math.min(bytes - start, size))));
    const startedAt = performance.now();
    try {
      const result = isLast
        ? await file.finish(form, offset, attempt, onSent)
        : file.readPosition(await file.post(form, offset, signal, { onSent }), signal);
      this.#sizes?.notePassed(size, performance.now() - startedAt, isLast);
      return result;
    } catch (error) {
      if (signal.aborted || !(error instanceof UploadFailure)) throw error;
      if (isSizeLimit(error) && this.#sizes?.noteRefused(size)) return undefined;
      if (error.isRetryable) this.#sizes?.noteFailed(sent, performance.now() - startedAt);
      this.#hasLastStalled = isLast && error.code === 'STALLED';
      const times = this.#cut?.offset === offset ? this.#cut.times + 1 : 1;
      this.#cut = error.status === 0 && !error.code ? { offset, size, times } : undefined;
      throw this.#retryConflictOnce(error);
    }
  }

  async #formFor(offset: number, size: number) {
    const { item, endpoint } = this.file;
    const block = size === this.#total ? item.file : item.file.slice(offset, offset + size);
    const explain = async (error: unknown) => {
      await checkReadable(item);
      throw error;
    };
    const checksum = endpoint.options.checksum ? await checksumOf(block).catch(explain) : '';
    const form = this.file.form('attaching').describe(item).field('DEXT_CHECKSUM_HASH', checksum);
    return { form, start: form.file(item, block) };
  }

  /**
   * Some proxies reset the connection of a request that is too large. So does a bad line, but not
   * twice at one block while the small requests between them pass.
   */
  #findsLimitByCuts(offset: number): boolean {
    const [sizes, cut] = [this.#sizes, this.#cut];
    if (!sizes || cut?.offset !== offset || cut.times < (sizes.hasMetLimit ? 1 : 2)) return false;
    const mayBeTooLarge = cut.size > LOWEST_LIMIT_BY_RESET && !sizes.hasPassed(cut.size);
    if (mayBeTooLarge) this.#cut = undefined;
    return mayBeTooLarge && sizes.noteRefused(cut.size);
  }

  /**
   * The upload was taken over or has expired, and preparing sorts both out. Only once, so that two
   * pages cannot take it from each other for ever.
   */
  #retryConflictOnce(failure: UploadFailure): UploadFailure {
    if (failure.status === 429) this.#hasConflicted = false;
    const isConflict = failure.status === 409 || failure.code === 'UPLOAD_NOT_FOUND';
    if (!isConflict || this.#hasConflicted) return failure;
    this.#hasConflicted = true;
    return withRetry(failure, true);
  }
}
