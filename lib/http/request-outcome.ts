import type { ServerResponse } from 'node:http';
import { Semaphore } from '../common/concurrency.js';
import { hasCode, type Report } from '../common/upload-error.js';
import type { Connection } from './connection.js';
import { type Reply, textReply } from './replies.js';

// After its client has left, a reply can still come from an outer interceptor or a callback.
// It is worth a longer wait when something depends on it.
const UNSENT_REPLY_WAIT_MS = { dropped: 2000, recorded: 10_000 };

/** How a request ended. Below 400 it has succeeded. */
export interface Outcome {
  status: number;
  error?: unknown;
  reply?: Reply;
  /** The client left, and the framework never sent anything. */
  isUnsent?: boolean;
}

/** What depends on a request's outcome: its files, tickets and receipt. */
export interface Dependent {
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
  dependent: Dependent;
  report: Report;
  stage: 'handling' | 'returned' | 'released';
  isDecided: boolean;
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
  readonly #steps = new Semaphore(1);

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
    return !!this.#run?.dependent.conclude;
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
    this.#decide(run, failure ?? { status, reply });
    if (run.stage === 'returned') this.#release(run);
    await this.#stepsSoFar();
    // A handler that replies through @Res() has usually returned by now, and added its release.
    await this.#stepsSoFar();
    return status >= 400 || !this.#wasTakenOver;
  }

  /** Runs the app's handler, and settles `dependent` however the request ends. */
  async runHandler<T>(
    dependent: Dependent,
    { report, translate, statusOf }: ErrorHandling,
    handler: () => Promise<T>,
  ): Promise<T | undefined> {
    // Something else, such as a timeout, has told the client that this upload failed, or is about to.
    const isTooLate = this.res.headersSent || (this.#isAbandoned && !this.#run);
    const run: Run = (this.#run = { dependent, report, stage: 'handling', isDecided: false });
    if (isTooLate) return void (await this.#finish(run, { ...this.#failure, status: 500 }));

    let result: T;
    try {
      result = await handler();
      if (!run.isDecided) {
        await dependent.confirm?.().catch((error) => {
          throw translate(error);
        });
      }
    } catch (error) {
      await this.#finish(run, { status: statusOf(error), error });
      throw error;
    }

    if (this.hasReplyEnded || dependent.isAllSaved) {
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
    const wait = UNSENT_REPLY_WAIT_MS[run.dependent.conclude ? 'recorded' : 'dropped'];
    const onClose = () => run.stage === 'returned' && setTimeout(finish, wait).unref();
    if (this.connection.isGone) onClose();
    else this.res.once('close', onClose);
  }

  #finish(run: Run, outcome: Outcome): Promise<void> {
    this.#decide(run, outcome);
    this.#release(run);
    return this.#stepsSoFar();
  }

  /** Only the first outcome that is known counts. */
  #decide(run: Run, outcome: Outcome): void {
    if (!run.isDecided) this.#addStep(run, () => run.dependent.conclude?.(outcome));
    run.isDecided = true;
  }

  #release(run: Run): void {
    if (run.stage !== 'released') this.#addStep(run, () => run.dependent.release());
    run.stage = 'released';
  }

  /** It runs after the steps before it. No reply can carry its failure. */
  #addStep({ report }: Run, action: () => Promise<void> | undefined): void {
    void this.#steps.run(async () => {
      try {
        await action();
      } catch (error) {
        this.#wasTakenOver ||= isTakeover(error);
        report('Settling an upload failed', error);
      }
    });
  }

  #stepsSoFar(): Promise<void> {
    return this.#steps.run(() => Promise.resolve());
  }
}
