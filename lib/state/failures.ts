import { UploadError } from '../common/upload-error.js';

export const unavailable = (cause: unknown) =>
  new UploadError('STORAGE_UNAVAILABLE', 'The state store is unavailable. Try again.', cause);

export const setUpWrongly = (fault: string, cause?: unknown) =>
  new UploadError('MISCONFIGURED', `The state store is set up wrongly: ${fault}.`, cause);

/** Gives what `work` gives, or fails with `message` once the time is up. */
export async function inTime<T>(work: Promise<T>, timeoutMs: number, message: string): Promise<T> {
  let timer: NodeJS.Timeout | undefined;
  const timeout = new Promise<never>((_, reject) => {
    // After a pause of this process, an answer that has already come is read first.
    timer = setTimeout(() => setImmediate(reject, new Error(message)), timeoutMs);
  });
  try {
    return await Promise.race([work, timeout]);
  } finally {
    clearTimeout(timer);
  }
}
