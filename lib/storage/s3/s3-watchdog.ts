import { UploadError } from '../../common/upload-error.js';

const PATIENCE_MS = 2000;
const PROBE_TIMEOUT_MS = 3000;

// For one dead connection to a server that is otherwise well.
const DEADLINE_MS = { usual: 60_000, long: 30 * 60_000 };

export type Send<T> = (options: { abortSignal: AbortSignal }) => Promise<T>;

const httpStatusOf = (error: unknown): number | undefined => {
  const source = error instanceof UploadError ? error.cause : error;
  return (source as { $metadata?: { httpStatusCode?: number } } | undefined)?.$metadata
    ?.httpStatusCode;
};

/** For `.catch()`: gives `undefined` when S3 answered with one of these statuses. */
export const onStatus =
  (...statuses: number[]) =>
  (error: unknown): undefined => {
    if (statuses.includes(httpStatusOf(error) ?? 0)) return undefined;
    throw error;
  };

/**
 * The SDK waits for ever on a silent server, and no one timeout suits both a HEAD and a large copy.
 * So a slow call is given up as soon as a small probe gets no answer either.
 */
export class S3Watchdog {
  #probing?: Promise<unknown>;
  #answers = 0;

  constructor(private readonly probe: Send<unknown>) {}

  async run<T>(
    send: Send<T>,
    { isLong = false, controller = new AbortController() } = {},
  ): Promise<T> {
    const deadline = performance.now() + DEADLINE_MS[isLong ? 'long' : 'usual'];
    const check = async () =>
      (performance.now() < deadline && (await this.#isAlive())) || controller.abort();
    const timer = setInterval(() => void check(), PATIENCE_MS);
    try {
      return await this.#counted(send({ abortSignal: controller.signal }));
    } catch (error) {
      throw explain(error);
    } finally {
      clearInterval(timer);
    }
  }

  /** Any answer counts, because under load the probe itself can wait long for a socket. */
  async #isAlive(): Promise<boolean> {
    const before = this.#answers;
    this.#probing ??= this.#counted(
      this.probe({ abortSignal: AbortSignal.timeout(PROBE_TIMEOUT_MS) }),
    )
      .catch(() => undefined)
      .finally(() => (this.#probing = undefined));
    await this.#probing;
    return this.#answers > before;
  }

  async #counted<T>(call: Promise<T>): Promise<T> {
    try {
      const result = await call;
      this.#answers++;
      return result;
    } catch (error) {
      if (httpStatusOf(error) !== undefined) this.#answers++;
      throw error;
    }
  }
}

function explain(cause: unknown): UploadError {
  if (cause instanceof UploadError) return cause;
  const status = httpStatusOf(cause);
  const { name } = cause as Error;
  if (status === 507 || /QuotaExceeded|StorageFull/.test(name)) {
    return new UploadError('STORAGE_FULL', 'The server has no room left for this file.', cause);
  }
  return status && status >= 300 && status < 500 && status !== 429
    ? new UploadError('STORAGE_FAILED', `The server's storage failed (${name}).`, cause)
    : new UploadError('STORAGE_UNAVAILABLE', 'The storage is unavailable. Try again.', cause);
}
