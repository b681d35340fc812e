import type { ServerResponse } from 'node:http';
import { setImmediate } from 'node:timers/promises';
import { hasCode, type Report } from '../common/upload-error.js';
import type { Connection } from './connection.js';
import { type Reply, textReply } from './replies.js';

// After its client has left, a reply can still come from an outer interceptor or a callback.
// It is worth a longer wait when something depends on it.
const UNSENT_REPLY_WAIT_MS = { dropped: 2000, recorded: 10_000 };

const NOTHING_TO_CONCLUDE = Promise.resolve();

/** How a request ended. Below 400 it has succeeded. */
export interface Outcome {
  status: number;
  error?: unknown;
  reply?: Reply;
  /** The client left, and the framework never sent anything. */
  isUnsent?: boolean;
}

/** How a request's files, tickets and receipt are settled once its outcome is known. */
export interface OutcomeHooks {
  /** Nothing is left that has to wait for the reply. */
  isAllSaved?: boolean;
  /** Throws if another request has taken the files over. */
  confirm?(): Promise<void>;
  /** Runs before the reply's end is sent, and may throw as `confirm` does. Only with this is the reply recorded. */
  conclude?(outcome: Outcome): Promise<void>;
  /** Runs last, once the handler has ended too. */
  release(): Promise<void>;
}

/** How the framework treats errors. */
export interface ErrorHandling {
  report: Report;
  /** Turns an error of ours into what the framework's users catch. */
  translate: (error: unknown) => unknown;
  /** The status that the framework answers an error with. */
  statusOf: (error: unknown) => number;
}

export const isTakeover = (error: unknown) => hasCode(error, 'UPLOAD_SUPERSEDED', 'TICKET_IN_USE');

/** One call of the handler. An interceptor that retries makes several. */
interface Run {
  hooks: OutcomeHooks;
  report: Report;
  stage: 'handling' | 'returned' | 'finished';
  /** There once the outcome is decided. Neither promise rejects. */
  concluded?: Promise<void>;
  released?: Promise<void>;
}

/**
 * The one judge of whether a request has succeeded: others only tell it what happens.
 * docs/architecture.md has its diagram.
 */
export class RequestOutcome {
  #run?: Run;
  #failure?: Outcome;
  #isOwnReply = false;
  #isAbandoned = false;
  #wasTakenOver = false;
  #hasReplyEnded = false;
  #trustsAnySuccess = () => false;

  constructor(
    private readonly res: ServerResponse,
    private readonly connection: Connection,
  ) {}

  /** Whether the reply's end must wait for `beforeReplyEnds`. */
  get holdsReply(): boolean {
    return this.recordsReply || this.#run?.stage === 'returned';
  }

  /** Unlike `writableEnded`, it does not wait for middleware that compresses or saves a session. */
  get hasReplyEnded(): boolean {
    return this.#hasReplyEnded || this.res.writableEnded;
  }

  get recordsReply(): boolean {
    return !!this.#run?.hooks.conclude;
  }

  /**
   * X5 and tus clients take any 2xx or redirect for a stored file, and some exception filters answer
   * every error that way. `isSuchClient` is asked late, since only a form's fields may show it.
   */
  forbidFalseSuccess(isSuchClient = () => true): void {
    this.#trustsAnySuccess = isSuchClient;
  }

  get isForX5OrTus(): boolean {
    return this.#trustsAnySuccess();
  }

  /** The status to send in place of this one. */
  statusToSend(status: number): number {
    if (status >= 400 || !this.isForX5OrTus) return status;
    const isTrue = (this.#isOwnReply || this.#run) && !this.#isAbandoned;
    return this.#failure?.status ?? (isTrue ? status : 500);
  }

  /** We answer the request ourselves, and no handler runs. */
  noteOwnReply(): void {
    this.#isOwnReply = true;
  }

  /** Something has thrown, and the app's filters are about to answer. */
  noteFailure(status: number, error: unknown): void {
    if (status >= 400) this.#failure ??= { status, error };
  }

  /** Whoever waited for the handler has stopped. That is no news once the handler has ended. */
  noteNobodyWaits(): void {
    if (this.#run ? this.#run.stage === 'handling' : !this.#isOwnReply) this.#isAbandoned = true;
  }

  noteReplyEnd(): void {
    this.#hasReplyEnded = true;
  }

  /** Says whether the reply may go out. A failure counts even if a filter has made a success of it. */
  async beforeReplyEnds(reply: Reply): Promise<boolean> {
    const run = this.#run;
    if (!run) return true;
    const { status } = reply;
    const failure = status < 400 ? this.#failure : { status, error: this.#failure?.error };
    const outcome = failure ?? { status, reply };
    // A handler that has replied through @Res() gets at least one turn of the event loop to return.
    // The reply cannot wait until it does, since the handler may be waiting for the reply.
    if (run.stage === 'handling') await Promise.all([this.#conclude(run, outcome), setImmediate()]);
    if (run.stage !== 'handling') await this.#finish(run, outcome);
    return status >= 400 || !this.#wasTakenOver;
  }

  /** Runs the app's handler, and calls `hooks` however the request ends. */
  async runHandler<T>(
    hooks: OutcomeHooks,
    { report, translate, statusOf }: ErrorHandling,
    handler: () => Promise<T>,
  ): Promise<T | undefined> {
    // Something else, such as a timeout, has told the client that this upload failed, or is about to.
    const isTooLate = this.res.headersSent || (this.#isAbandoned && !this.#run);
    const run: Run = (this.#run = { hooks, report, stage: 'handling' });
    if (isTooLate) return void (await this.#finish(run, { ...this.#failure, status: 500 }));

    let result: T;
    try {
      result = await handler();
      if (hooks.confirm && !run.concluded) {
        await hooks.confirm().catch((error) => {
          throw translate(error);
        });
      }
    } catch (error) {
      await this.#finish(run, { status: statusOf(error), error });
      throw error;
    }

    if (this.hasReplyEnded || hooks.isAllSaved) {
      await this.#finish(run, { status: this.res.statusCode });
    } else {
      // The reply may still need the files: it can stream one, or come from a callback.
      run.stage = 'returned';
      this.#finishIfClientLeaves(run);
    }
    return result;
  }

  #finishIfClientLeaves(run: Run): void {
    const finish = () => {
      const status = this.res.statusCode < 400 ? 200 : this.res.statusCode;
      void this.#finish(run, this.#failure ?? { status, reply: textReply(''), isUnsent: true });
    };
    const wait = UNSENT_REPLY_WAIT_MS[run.hooks.conclude ? 'recorded' : 'dropped'];
    const onClose = () => run.stage === 'returned' && setTimeout(finish, wait).unref();
    if (this.connection.isGone) onClose();
    else this.res.once('close', onClose);
  }

  /** Concludes a run whose handler has ended, and then releases it. */
  #finish(run: Run, outcome: Outcome): Promise<void> {
    run.stage = 'finished';
    return (run.released ??= this.#conclude(run, outcome)
      .then(() => run.hooks.release())
      .catch((error) => this.#noteHookFailure(run, error)));
  }

  /** Only the first outcome that is known counts. */
  #conclude(run: Run, outcome: Outcome): Promise<void> {
    return (run.concluded ??=
      run.hooks.conclude?.(outcome).catch((error) => this.#noteHookFailure(run, error)) ??
      NOTHING_TO_CONCLUDE);
  }

  /** No reply can carry a hook's failure, so it is logged. */
  #noteHookFailure({ report }: Run, error: unknown): void {
    this.#wasTakenOver ||= isTakeover(error);
    report('Settling an upload failed', error);
  }
}
