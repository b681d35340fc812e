import { sendCancellation } from './cancellations.js';
import { ACTION_FIELD, type Endpoint, type PostHooks } from './endpoint.js';
import {
  type Answer,
  answerOf,
  isAppsConflict,
  isMarked,
  unconfirmed,
  UploadFailure,
  withRetry,
} from './failure.js';
import { Form, randomText } from './form.js';
import type { KeptKey } from './kept-key.js';
import type { Item } from './options.js';
import type { Attempt } from './run.js';
import { sleep } from './timers.js';

/** So many older servers in a row are taken to mean that there is no newer one among them. */
const OLDER_SERVERS_TO_ASK = 10;
const HANDLER_POLL_MS = 5000;
const MAX_REFUSED_CHECKS = 10;

type ActionType = 'preparing' | 'attaching' | 'signing' | 'completing' | 'cancelling' | 'checking';

export type Report = (item: Item, bytes: number) => void;

/** A file and its key, with the requests that EXTS and direct uploads have in common. */
export class ResumableFile {
  /** Whether the server may hold bytes or a reply under the key. */
  mayBeHeld = false;
  #isOnOlderServer = false;
  #throttledOffset?: number;
  /** A failure after which the handler may have saved the file, unless the server still has `held` bytes. */
  #lastFailure?: { failure: UploadFailure; held: number };
  #olderServersAsked = 0;

  constructor(
    readonly item: Item,
    readonly endpoint: Endpoint,
    readonly key: KeptKey,
    private readonly onProgress: Report,
  ) {}

  /** The server tells by its key that it takes this file through the bucket. */
  get isDirect(): boolean {
    return this.key.value.startsWith('direct-');
  }

  get hasOwnKey(): boolean {
    return this.key.value.startsWith('new-');
  }

  /** A server before 0.4 repeats a handler's reply, whatever fields come with the repeated request. */
  get mayGetStaleReply(): boolean {
    return this.#isOnOlderServer && this.key.wasSentOtherwise(this.item);
  }

  /** Saves the round trip of preparing. Only a server of 0.4 or later takes such a key. */
  makeOwnKey(): void {
    this.key.value = `new-${randomText()}`;
  }

  /** Gets a key, and gives how many bytes the server holds. */
  async prepare(signal: AbortSignal, asksForDirect = false): Promise<number> {
    for (;;) {
      const form = new Form(this.endpoint.options);
      if (asksForDirect) form.field('DEXT_DIRECT', '1');
      const answer = await this.ask(this.#addAction(form, 'preparing'), signal);
      if (this.#isAuthoritative(answer)) return this.readPosition(answer, signal);
    }
  }

  /** Has the server free the bytes. The key stays in the store if the server could not be told. */
  async discard(): Promise<void> {
    const key = this.key.value;
    if (!key) return;
    this.forget();
    const send = async (endpoint: Endpoint, signal: AbortSignal) => {
      const form = this.#addAction(new Form(endpoint.options), 'cancelling', { key });
      if ((await endpoint.post(form, signal)).text !== 'cancelled')
        throw unconfirmed('"cancelled"');
      this.key.removeIfStored(key);
    };
    const onFailure = () => this.key.restore(key);
    await sendCancellation({ url: this.endpoint.url, key, send, onFailure }, this.endpoint);
  }

  forget(): void {
    this.key.value = '';
    this.mayBeHeld = false;
    this.#throttledOffset = undefined;
  }

  form(type: ActionType, moreLines?: Record<string, string>): Form {
    return this.#addAction(new Form(this.endpoint.options), type, moreLines);
  }

  /** Sends a form without bytes. The server may keep it waiting until a handler has ended. */
  ask(form: Form, signal: AbortSignal): Promise<Answer> {
    return this.endpoint.post(form, signal, { isServerBusy: this.#newBusyCheck() });
  }

  /** Sends a form that adds to the upload from `offset` on. */
  async post(form: Form, offset: number, signal: AbortSignal, hooks: PostHooks): Promise<Answer> {
    const wasHeld = this.mayBeHeld;
    this.mayBeHeld = true;
    try {
      return await this.endpoint.post(form, signal, hooks);
    } catch (error) {
      if (!(error instanceof UploadFailure)) throw error;
      if (error.status >= 400 && error.status < 500 && error.status !== 408)
        this.mayBeHeld = wasHeld;
      // If the 429 was the handler's own, the upload is gone, and the next request will hear so.
      if (error.status === 429 && error.isRetryable) this.#throttledOffset = offset;
      throw error;
    }
  }

  /** Sends the form that runs the handler, and gives the handler's reply. */
  async finish(form: Form, offset: number, attempt: Attempt, onSent: PostHooks['onSent']) {
    const { endpoint, item } = this;
    const { signal } = attempt;
    // After a cancel, nothing more may be written to the key store.
    signal.throwIfAborted();
    form.field('DEXTUploadX5_MetaData', item.metadata);
    this.key.noteSent(item);
    const isServerBusy = this.#newBusyCheck();
    const answer = await this.post(form, offset, signal, { onSent, isServerBusy }).catch(
      async (error: unknown) => {
        if (error instanceof UploadFailure) await this.#noteLastFailure(error, offset, attempt);
        throw error;
      },
    );
    if (!isMarked(answer) && !(await this.#isOlderHandlers(answer, offset, signal)))
      throw unconfirmed("the handler's", true);
    return endpoint.textOf(answer, signal);
  }

  /** Where to go on without asking, if a rate limit ended the last try: asking could use it up again. */
  takeThrottledOffset(): number | undefined {
    const offset = this.#throttledOffset;
    this.#throttledOffset = undefined;
    return offset;
  }

  /** Throws if the server's bytes are gone after a last request failed: the handler may have saved them. */
  refuseSecondSave(held: number): void {
    const last = this.#lastFailure;
    if (!last || held >= last.held) return;
    // Only a retry that the user asks for sends the file again.
    this.#lastFailure = undefined;
    if (held === 0 && !this.isDirect) this.forget();
    throw withRetry(last.failure, false);
  }

  allowSecondSave(): void {
    this.#lastFailure = undefined;
  }

  readPosition(answer: Answer, signal: AbortSignal): number {
    // A reply that crosses a cancel must not bring the key back.
    signal.throwIfAborted();
    const [, key, size] = /^key=([\w-]+);size=(\d+)$/.exec(answer.text) ?? [];
    const offset = Number(size);
    if (!key || offset > this.item.file.size) throw unconfirmed('an EXTS position');
    this.noteServer(answer);
    this.key.value = key;
    this.mayBeHeld ||= offset > 0 || this.isDirect;
    this.report(offset);
    return offset;
  }

  /** Takes a reply that only our server could have given. */
  noteServer(answer: Answer): void {
    this.#isOnOlderServer = !isMarked(answer);
    this.endpoint.facts.hasOlderServer ||= this.#isOnOlderServer;
  }

  report(bytes: number): void {
    this.onProgress(this.item, bytes);
  }

  /** An older server cannot read our own key, under which a newer one may have run the handler. */
  #isAuthoritative(answer: Answer): boolean {
    const isBlind = this.hasOwnKey && !isMarked(answer) && answer.text.endsWith(';size=0');
    if (!isBlind || !this.mayBeHeld) return true;
    if (++this.#olderServersAsked < OLDER_SERVERS_TO_ASK) return false;
    this.#olderServersAsked = 0;
    if (!this.endpoint.facts.hasNewServer) return true;
    const message = 'Only a server of an earlier release answers, and it cannot find this upload.';
    throw new UploadFailure(message, 409, true, 'UPLOAD_UNKNOWN');
  }

  /** Whether a reply without the mark is, as far as can be known, that of a handler on an older server. */
  async #isOlderHandlers(answer: Answer, offset: number, signal: AbortSignal): Promise<boolean> {
    const total = this.item.file.size;
    // If the request brought bytes, the server's position shows whether it has arrived.
    const hasArrived =
      offset < total ? (await this.prepare(signal)) === total : !answer.wasRedirected;
    return hasArrived && this.endpoint.findsOlderServer(signal);
  }

  async #noteLastFailure(failure: UploadFailure, offset: number, attempt: Attempt): Promise<void> {
    const { status, code } = failure;
    const total = this.item.file.size;
    if (code === 'STALLED' && (await this.#outwaitHandler(attempt))) {
      this.#lastFailure = { failure, held: total };
    } else if (status === 500 || isAppsConflict(failure)) {
      // A server that could take our own key marks its replies, so no handler gave this one.
      const mayBeHandlers = !this.hasOwnKey || isMarked(answerOf(failure));
      this.#lastFailure = { failure, held: mayBeHandlers ? total : offset };
    } else if (status > 500 || code === 'STALLED' || (status === 0 && this.isDirect)) {
      this.#lastFailure = { failure, held: offset };
    }
  }

  /** For a request that was given up because no connection was free to ask on. Says whether a handler ran. */
  async #outwaitHandler(attempt: Attempt): Promise<boolean> {
    let wasRunning = false;
    while ((await this.#checkHandler(attempt.signal)) === 'running') {
      wasRunning = true;
      await sleep(Math.min(this.endpoint.stallTimeoutMs, HANDLER_POLL_MS), attempt.signal);
    }
    if (wasRunning) attempt.advance();
    return wasRunning;
  }

  /** For one request. A refused check counts as busy, but not for ever: the connection may be dead. */
  #newBusyCheck(): PostHooks['isServerBusy'] {
    let refusals = 0;
    return async (signal) => {
      const state = await this.#checkHandler(signal);
      refusals = state === 'refused' ? refusals + 1 : 0;
      return state !== 'absent' && refusals <= MAX_REFUSED_CHECKS;
    };
  }

  /** 'refused' means that a throttler or an expired login kept the question from the server. */
  async #checkHandler(signal: AbortSignal): Promise<'running' | 'absent' | 'refused'> {
    try {
      const { text } = await this.endpoint.post(this.form('checking'), signal);
      return text === 'finishing' ? 'running' : 'absent';
    } catch (error) {
      const isRefused = error instanceof UploadFailure && [401, 403, 429].includes(error.status);
      return isRefused ? 'refused' : 'absent';
    }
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
    return form.field(ACTION_FIELD, action.join('\r\n'));
  }
}
