import { BlockUpload } from './block-upload.js';
import type { Attempt } from './control.js';
import { DirectUpload } from './direct-upload.js';
import type { ClientOptions, Item } from './options.js';
import { ResumableFile } from './resumable-file.js';

/** One file: straight to the bucket if both the page and the server want that, and else by EXTS. */
export class ResumableUpload {
  readonly #file: ResumableFile;
  readonly #blocks: BlockUpload;
  #direct?: DirectUpload;

  constructor(
    item: Item,
    options: ClientOptions,
    readonly keyName: string | undefined,
  ) {
    this.#file = new ResumableFile(item, options, keyName);
    this.#blocks = new BlockUpload(this.#file);
    if (options.direct) this.#direct = new DirectUpload(this.#file);
  }

  /** Sends what the server lacks. Gives the handler's reply. */
  async send(attempt: Attempt): Promise<string> {
    const reply = await this.#sendRest(attempt);
    this.#file.key.value = '';
    return reply;
  }

  discard(): Promise<void> {
    return this.#file.discard();
  }

  async #sendRest(attempt: Attempt): Promise<string> {
    const file = this.#file;
    if (file.isDirect) {
      // No `preparing` here: an older server would answer it with a new key, and lose the parts.
      const reply = await this.#direct?.send(attempt);
      if (reply !== undefined) return reply;
      await file.discard();
    }
    // Asking again could use up all that a rate limit allows, each time, and no block would pass.
    const offset =
      this.#blocks.takeThrottledOffset() ?? (await file.prepare(attempt.signal, !!this.#direct));
    if (!file.isDirect) return this.#blocks.send(offset, attempt);

    const reply = await this.#direct?.send(attempt);
    if (reply !== undefined) return reply;
    // One server has offered what another does not take, so asking again could go on for ever.
    this.#direct = undefined;
    await file.discard();
    return this.#blocks.send(await file.prepare(attempt.signal), attempt);
  }
}
