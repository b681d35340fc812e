import type { Attempt } from './control.js';
import { UploadFailure, withRetry } from './failure.js';
import { Form } from './form.js';
import { KeptKey } from './kept-key.js';
import type { ClientOptions, Item } from './options.js';
import { checksumOf } from './slices.js';
import { post } from './transport.js';

const DEFAULT_BLOCK_SIZE = 10 * 1024 * 1024;
const MAX_REPLIES_WITHOUT_PROGRESS = 6;
const CANCEL_TIMEOUT_MS = 10_000;

/** EXTS: one file, in blocks. */
export class BlockUpload {
  readonly #key: KeptKey;
  readonly #total: number;
  readonly #blockSize: number;
  #furthest = 0;
  #hasConflicted = false;
  /** The offset of a block that a rate limit has just turned away. */
  #throttledAt?: number;
  /** A failure of the last block, and how much the server must still hold for a retry to be safe. */
  #doubt?: { failure: UploadFailure; held: number };

  constructor(
    private readonly item: Item,
    private readonly options: ClientOptions,
    readonly keyName: string | undefined,
  ) {
    this.#key = new KeptKey(keyName, options);
    this.#total = item.file.size;
    this.#blockSize = options.blockSize ?? DEFAULT_BLOCK_SIZE;
  }

  /** Asks how much the server holds, and sends the rest. Gives the handler's reply. */
  async send(attempt: Attempt): Promise<string> {
    const { signal } = attempt;
    // Asking again could use up all that the rate limit allows, each time, and no block would pass.
    let offset = this.#throttledAt ?? (await this.#prepare(signal));
    this.#throttledAt = undefined;
    // The bytes are gone, so the handler may have saved them before it failed.
    if (this.#doubt && offset < this.#doubt.held) throw withRetry(this.#doubt.failure, false);

    for (let stalls = 0; stalls < MAX_REPLIES_WITHOUT_PROGRESS;) {
      const start = offset;
      const reply = await this.#sendBlock(start, signal);
      if (this.#isLast(start)) {
        this.#key.value = '';
        return reply;
      }
      offset = this.#readPosition(reply, signal);
      if (offset <= start) stalls++;
      if (offset <= this.#furthest) continue;
      [this.#furthest, stalls] = [offset, 0];
      attempt.advance();
    }
    throw new UploadFailure('The server takes no more of the file.', 200);
  }

  /** Has the server free the bytes. If it cannot be reached or refuses, they expire by themselves. */
  async discard(): Promise<void> {
    if (!this.#key.value) return;
    const form = this.#form('cancelling');
    this.#key.value = '';
    await post(form, this.options, AbortSignal.timeout(CANCEL_TIMEOUT_MS)).catch(() => undefined);
  }

  async #prepare(signal: AbortSignal): Promise<number> {
    return this.#readPosition(await post(this.#form('preparing'), this.options, signal), signal);
  }

  async #sendBlock(offset: number, signal: AbortSignal): Promise<string> {
    const { item, options } = this;
    const block = item.file.slice(offset, offset + this.#blockSize);
    const form = this.#form('attaching').describe(item);
    form.field('DEXT_CHECKSUM_HASH', options.checksum ? await checksumOf(block) : '');
    const start = form.file(item.name, block, 'application/octet-stream');
    if (this.#isLast(offset)) form.field('DEXTUploadX5_MetaData', item.metadata);
    const onSent = (sent: number) =>
      this.#report(offset + Math.max(0, Math.min(sent - start, block.size)));
    try {
      return await post(form, options, signal, onSent);
    } catch (error) {
      throw error instanceof UploadFailure ? this.#weigh(error, offset) : error;
    }
  }

  /** Decides what the failure of the block at `offset` means for the next try. */
  #weigh(failure: UploadFailure, offset: number): UploadFailure {
    if (failure.status === 429) [this.#throttledAt, this.#hasConflicted] = [offset, false];
    if (failure.status >= 500 && this.#isLast(offset))
      this.#doubt = { failure, held: failure.status === 500 ? this.#total : offset };
    // The upload was taken over or has expired, and preparing sorts both out. Only once, because
    // a handler's own 409 costs the whole file each time.
    if (failure.status !== 409 || this.#hasConflicted) return failure;
    this.#hasConflicted = true;
    return withRetry(failure, true);
  }

  #form(type: 'preparing' | 'attaching' | 'cancelling'): Form {
    const name = this.item.name.replace(/[\r\n]/g, ' ');
    const lines = {
      type,
      key: this.#key.value,
      name,
      local: `/dx5fakepath/${name}`,
      size: this.#total,
      modified: this.item.modified ?? 0,
    };
    const action = Object.entries(lines).map((line) => line.join('='));
    return new Form(this.options).field('DEXT_EXTENSION_ACTION', action.join('\r\n'));
  }

  #readPosition(reply: string, signal: AbortSignal): number {
    // A reply that crosses a cancel must not bring the key back.
    signal.throwIfAborted();
    const [, key, size] = /^key=([\w-]+);size=(\d+)$/.exec(reply) ?? [];
    if (!key || Number(size) > this.#total)
      throw new UploadFailure("The server's reply is not an EXTS position.", 200);
    this.#key.value = key;
    this.#report(Number(size));
    return Number(size);
  }

  #isLast(offset: number): boolean {
    return offset + this.#blockSize >= this.#total;
  }

  #report(bytes: number): void {
    this.options.onProgress?.({ index: this.item.index, bytes, total: this.#total });
  }
}
