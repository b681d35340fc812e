import { hasCode, hideSystemError, type Report } from '../common/upload-error.js';
import type { Outcome } from '../http/request-outcome.js';
import type { Wire } from './wires.js';

interface EventFacts {
  /** The same in all events of one file, and in its `beforeUpload` and `onProgress`. */
  id: string;
  wire: Wire;
  owner?: string;
  name?: string;
  /** At the start, the size that the client states. At the end, the bytes that had come. */
  bytes?: number;
  durationMs?: number;
  code?: string;
  /** Of a 5xx. */
  error?: unknown;
}

type EndType = 'completed' | 'refused' | 'failed' | 'cancelled' | 'expired';

/** A file starts once and ends once. `interrupted` is any other 5xx, which a retry may get past. */
export type UploadEvent =
  (EventFacts & { type: 'started' | EndType }) | (Partial<EventFacts> & { type: 'interrupted' });

/** The file that events are about. */
export interface EventSubject extends Pick<EventFacts, 'id' | 'wire' | 'owner' | 'name'> {
  startedAt: number;
}

/** How an upload ends: without a request's help, or by the outcome of one. */
export type Ending = 'cancelled' | 'expired' | Pick<Outcome, 'status' | 'error'>;

/** Of a file that `multer.fileFilter` has left out. */
export const LEFT_OUT = { status: 415 };

/** Calls `onEvent`, which cannot slow an upload down or fail it. */
export class UploadEvents {
  readonly #subjectsByRequest = new WeakMap<object, EventSubject>();
  readonly #toldErrors = new WeakSet<object>();

  constructor(
    private readonly listener: ((event: UploadEvent) => unknown) | undefined,
    private readonly report: Report,
  ) {}

  get hasListener(): boolean {
    return !!this.listener;
  }

  started(subject: EventSubject, bytes?: number): void {
    this.#emit({ type: 'started', ...factsOf(subject), bytes });
  }

  ended(subject: EventSubject, ending: Ending, bytes: number): void {
    const facts = { ...factsOf(subject), bytes, durationMs: Date.now() - subject.startedAt };
    if (typeof ending === 'string') return this.#emit({ type: ending, ...facts });
    const { status, error } = ending;
    if (status < 400) return this.#emit({ type: 'completed', ...facts });
    if (status >= 500) return this.#emit({ type: 'failed', ...facts, ...this.#tell(error) });
    const type = hasCode(error, 'REQUEST_ABORTED') ? 'cancelled' : 'refused';
    this.#emit({ type, ...facts, code: codeOf(error) });
  }

  /** Says which upload a request is about, in case it is interrupted. */
  follow(request: object, subject: EventSubject | undefined): void {
    if (subject) this.#subjectsByRequest.set(request, subject);
  }

  /** Takes every 5xx, and passes on those that have ended no upload. */
  interrupted(request: object, error: unknown): void {
    if (!this.listener || this.#toldErrors.has(error as object)) return;
    const subject = this.#subjectsByRequest.get(request);
    this.#emit({ type: 'interrupted', ...(subject && factsOf(subject)), ...this.#tell(error) });
  }

  #tell(error: unknown) {
    if (error && typeof error === 'object') this.#toldErrors.add(error);
    return { code: codeOf(error), error };
  }

  #emit(event: UploadEvent): void {
    const { listener } = this;
    if (!listener) return;
    const applicable = Object.entries(event).filter(([, value]) => value !== undefined);
    new Promise((resolve) =>
      resolve(listener(Object.fromEntries(applicable) as UploadEvent)),
    ).catch((error) => this.report('onEvent failed', error));
  }
}

const factsOf = ({ id, wire, owner, name }: EventSubject) => ({ id, wire, owner, name });

function codeOf(error: unknown): string | undefined {
  const { code } = (hideSystemError(error) ?? {}) as { code?: unknown };
  return typeof code === 'string' ? code : undefined;
}
