import { UploadFailure } from './failure.js';
import { Form } from './form.js';
import { KeptKey } from './kept-key.js';
import type { ClientOptions, Item } from './options.js';
import { post } from './transport.js';

const CANCEL_TIMEOUT_MS = 10_000;

export type ActionType = 'preparing' | 'attaching' | 'signing' | 'completing' | 'cancelling';

/** A file and its key, with the requests that EXTS and direct uploads have in common. */
export class ResumableFile {
  readonly key: KeptKey;

  constructor(
    readonly item: Item,
    readonly options: ClientOptions,
    keyName: string | undefined,
  ) {
    this.key = new KeptKey(keyName, options);
  }

  /** The server tells by its key that it takes this file through the bucket. */
  get isDirect(): boolean {
    return this.key.value.startsWith('direct-');
  }

  /** Gets a key, and gives how many bytes the server holds. */
  async prepare(signal: AbortSignal, asksForDirect = false): Promise<number> {
    const form = new Form(this.options);
    if (asksForDirect) form.field('DEXT_DIRECT', '1');
    this.#addAction(form, 'preparing');
    return this.readPosition(await post(form, this.options, signal), signal);
  }

  /** Has the server free the bytes. If it cannot be reached or refuses, they expire by themselves. */
  async discard(): Promise<void> {
    if (!this.key.value) return;
    const form = this.form('cancelling');
    this.key.value = '';
    await post(form, this.options, AbortSignal.timeout(CANCEL_TIMEOUT_MS)).catch(() => undefined);
  }

  form(type: ActionType, moreLines?: Record<string, string>): Form {
    return this.#addAction(new Form(this.options), type, moreLines);
  }

  readPosition(reply: string, signal: AbortSignal): number {
    // A reply that crosses a cancel must not bring the key back.
    signal.throwIfAborted();
    const [, key, size] = /^key=([\w-]+);size=(\d+)$/.exec(reply) ?? [];
    if (!key || Number(size) > this.item.file.size)
      throw new UploadFailure("The server's reply is not an EXTS position.", 200);
    this.key.value = key;
    this.report(Number(size));
    return Number(size);
  }

  report(bytes: number): void {
    this.options.onProgress?.({ index: this.item.index, bytes, total: this.item.file.size });
  }

  #addAction(form: Form, type: ActionType, moreLines?: Record<string, string>): Form {
    const name = this.item.name.replace(/[\r\n]/g, ' ');
    const lines = {
      type,
      key: this.key.value,
      name,
      local: `/dx5fakepath/${name}`,
      size: this.item.file.size,
      modified: this.item.modified ?? 0,
      ...moreLines,
    };
    const action = Object.entries(lines).map((line) => line.join('='));
    return form.field('DEXT_EXTENSION_ACTION', action.join('\r\n'));
  }
}
