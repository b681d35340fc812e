import { BlockUpload } from './block-upload.js';
import { finishCancellations, withdrawCancellation } from './cancellations.js';
import { DirectUpload } from './direct-upload.js';
import type { Endpoint } from './endpoint.js';
import { answerOf, isMarked, isRejection, UploadFailure } from './failure.js';
import { checkReadable } from './file-bytes.js';
import { KeptKey } from './kept-key.js';
import type { Item } from './options.js';
import { whileUsing } from './other-tabs.js';
import { type Report, ResumableFile } from './resumable-file.js';
import type { Attempt, Run, Transfer } from './run.js';

/** Few enough bytes to send without asking first. The server takes no such file through the bucket. */
const SMALL_BYTES = 5 * 1024 * 1024;

/** One file: straight to the bucket if both the page and the server want that, and else by EXTS. */
export class ResumableUpload implements Transfer {
  readonly #file: ResumableFile;
  #blocks!: BlockUpload;
  #direct?: DirectUpload;
  #keyLoading?: Promise<void>;

  constructor(item: Item, endpoint: Endpoint, keyName: string | undefined, report: Report) {
    this.#file = new ResumableFile(item, endpoint, new KeptKey(keyName, endpoint.options), report);
  }

  async send(run: Run): Promise<string | undefined> {
    const file = this.#file;
    const { endpoint, key } = file;
    this.#blocks = new BlockUpload(file);
    this.#direct = endpoint.options.direct ? new DirectUpload(file) : undefined;
    await run.unlessStopped(finishCancellations(endpoint));
    if (run.isStopped) return undefined;
    await this.#loadKey();
    withdrawCancellation(key.value);
    try {
      const send = () => run.start((attempt) => this.#sendRest(attempt));
      const reply = await (key.name ? whileUsing(key.name, send) : send());
      if (reply !== undefined) file.forget();
      return reply;
    } catch (error) {
      if (error instanceof UploadFailure) await this.#dropIfUseless(error, run);
      throw error;
    }
  }

  async discard(): Promise<void> {
    // A file that has not started may have bytes on the server from an earlier upload.
    if (!this.#file.key.value) await this.#loadKey();
    await this.#file.discard();
  }

  noteRetry(): void {
    this.#file.allowSecondSave();
  }

  giveUpKey(): void {
    if (this.#file.key.detach()) this.#file.forget();
  }

  #loadKey(): Promise<void> {
    return (this.#keyLoading ??= this.#file.key.load().then((wasKept) => {
      this.#file.mayBeHeld ||= wasKept;
    }));
  }

  /** A key's name holds the file's name, so it stays in the store only if it can serve a resume. */
  async #dropIfUseless(failure: UploadFailure, run: Run): Promise<void> {
    const file = this.#file;
    if (!file.mayBeHeld) return file.forget();
    if (failure.code !== 'FILE_UNREADABLE' && !isRejection(failure)) return;
    const key = file.key.value;
    await file.discard();
    // A 403 that stops the cancellation too is about the login, and not about the file.
    if (failure.status === 403 && !run.isStopped && withdrawCancellation(key)) {
      file.key.value = key;
      file.mayBeHeld = true;
    }
  }

  async #sendRest(attempt: Attempt): Promise<string> {
    const file = this.#file;
    const { size } = file.item.file;
    if (size === 0) await checkReadable(file.item);
    attempt.signal.throwIfAborted();
    if (file.isDirect) {
      // No `preparing` here: an older server would answer it with a new key, and lose the parts.
      const reply = await this.#direct?.send(attempt);
      if (reply !== undefined) return reply;
      await file.discard();
    }

    let offset = file.takeThrottledOffset() ?? (await this.#open(attempt));
    if (offset === size && file.mayGetStaleReply) {
      await file.discard();
      offset = await this.#open(attempt);
    }
    if (!file.isDirect) return this.#sendBlocks(offset, attempt);

    const reply = await this.#direct?.send(attempt);
    if (reply !== undefined) return reply;
    // One server has offered what another does not take, so asking again could go on for ever.
    this.#direct = undefined;
    await file.discard();
    return this.#blocks.send(await file.prepare(attempt.signal), attempt);
  }

  /** Sees to a key, and gives the offset to send from. */
  async #open({ signal }: Attempt): Promise<number> {
    const file = this.#file;
    const { facts, options } = file.endpoint;
    const { size } = file.item.file;
    const first = this.#blocks.sizeAt(0);
    // With 'auto', a short first block measures the line in the time that preparing would take.
    const startsAtOnce =
      first <= SMALL_BYTES && (first === size || (options.blockSize === 'auto' && !this.#direct));
    if (file.key.value || facts.hasOlderServer || !startsAtOnce)
      return file.prepare(signal, !!this.#direct);
    signal.throwIfAborted();
    file.makeOwnKey();
    return 0;
  }

  /** An older server answers our own key with 409, and has then changed nothing. */
  async #sendBlocks(offset: number, attempt: Attempt): Promise<string> {
    const file = this.#file;
    try {
      return await this.#blocks.send(offset, attempt);
    } catch (error) {
      const isFromOlderServer =
        error instanceof UploadFailure && error.status === 409 && !isMarked(answerOf(error));
      if (!isFromOlderServer || !file.hasOwnKey) throw error;
      this.#blocks = new BlockUpload(file);
      return this.#blocks.send(await file.prepare(attempt.signal), attempt);
    }
  }
}
