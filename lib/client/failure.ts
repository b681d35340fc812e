import { retryAfterMs } from './retry-after.js';

export class UploadFailure extends Error {
  override readonly name = 'UploadFailure';
  /** The replies to the files that had finished, at those files' places. */
  replies: (string | undefined)[] = [];

  constructor(
    message: string,
    /** The reply's status, or 0 if there was none. */
    readonly status = 0,
    /** Whether another try may work, and cannot store a file twice. */
    readonly isRetryable = false,
    /** The server's name for the cause, such as `FILE_TOO_LARGE`, if its reply has one. */
    readonly code?: string,
    /** The wait that the reply's `Retry-After` asks for, or 0. */
    readonly retryAfterMs = 0,
  ) {
    super(message);
  }
}

export interface Answer {
  status: number;
  /** By their names in lower case. */
  headers: Record<string, string>;
  text: string;
  wasRedirected?: boolean;
}

/** A server of 0.4 or later marks what an upload route answers. Guards and proxies have no mark. */
export const isMarked = (answer?: Answer) => answer?.headers['dext-reply'] !== undefined;

const answers = new WeakMap<UploadFailure, Answer | undefined>();

/** The reply that a failure was made from, if it came from the upload's URL. */
export const answerOf = (failure: UploadFailure) => answers.get(failure);

/** What a reply other than 200 says. */
export function failureOf(answer: Answer): UploadFailure {
  const { status } = answer;
  const { reason, code } = status >= 400 ? explanationIn(answer) : {};
  // That limit lifts when the user finishes or cancels an upload, and not with time.
  const mayPass = (status >= 500 || [408, 429].includes(status)) && code !== 'TOO_MANY_UPLOADS';
  const message = reason || `The server answered ${status} instead of 200.`;
  const failure = new UploadFailure(message, status, mayPass, code, retryAfterMs(answer.headers));
  answers.set(failure, answer);
  return failure;
}

export function withRetry(failure: UploadFailure, isRetryable: boolean): UploadFailure {
  const { message, status, code, retryAfterMs } = failure;
  const copy = new UploadFailure(message, status, isRetryable, code, retryAfterMs);
  answers.set(copy, answerOf(failure));
  return copy;
}

/** A 200 that is not what the server would send. */
export function unconfirmed(expected: string, isRetryable = false): UploadFailure {
  const message = `The server's reply is not ${expected}. A proxy or a login page may have answered in its place.`;
  return new UploadFailure(message, 200, isRetryable, 'REPLY_UNCONFIRMED');
}

export const cancelled = () =>
  new UploadFailure('The upload was cancelled.', 0, false, 'CANCELLED');

export const toError = (cause: unknown) =>
  cause instanceof Error ? cause : new Error(String(cause));

/** A 409 from a handler or a hook, which would refuse the same file again. */
export const isAppsConflict = ({ status, code }: UploadFailure) =>
  status === 409 && !code?.startsWith('UPLOAD_');

/** Whether the file itself was refused, and not the login, the moment or one block. */
export function isRejection(failure: UploadFailure): boolean {
  const { status, code = '' } = failure;
  const answer = answerOf(failure);
  if (!answer || /^(UPLOAD_|CHECKSUM_|REQUEST_)/.test(code)) return false;
  if (isMarked(answer)) return status >= 400 && status < 500 && ![401, 408, 429].includes(status);
  return [413, 415, 422].includes(status) && !isSizeLimit(failure);
}

/** A 413 that a smaller request may pass: a proxy's, or that of `limits.requestSize`. */
export function isSizeLimit(failure: UploadFailure): boolean {
  const answer = answerOf(failure);
  if (!answer || failure.status !== 413) return false;
  const isApps = isMarked(answer) || !!parseObject(answer.text)?.statusCode;
  return !isApps || failure.code === 'REQUEST_TOO_LARGE';
}

/** The server does not know this type of request. In a rolling upgrade, the next one may. */
export const isUnknownAction = ({ status, message, code }: UploadFailure) =>
  status === 400 && (code === 'ACTION_INVALID' || message.includes('type must be preparing'));

function explanationIn({ headers, text }: Answer): { reason?: string; code?: string } {
  const type = headers['content-type'] ?? '';
  if (/^text\//i.test(type)) return { reason: text };
  const body = /^application\/([\w.-]+\+)?json\b/i.test(type) ? parseObject(text) : undefined;
  if (!body) return {};
  // Nest's shape comes first. Filters often nest it under `error`, or follow RFC 9457.
  const inner = Object(body.error) as Record<string, unknown>;
  return {
    reason: firstText(body.message, inner.message, body.detail, body.title, body.error) ?? text,
    code: firstText(body.code, body.errorCode, inner.code),
  };
}

export function parseObject(text: string): Record<string, unknown> | undefined {
  try {
    const body: unknown = JSON.parse(text);
    return body && typeof body === 'object' ? (body as Record<string, unknown>) : undefined;
  } catch {
    return undefined;
  }
}

/** A list counts too: a ValidationPipe gives one line for each fault. */
function firstText(...values: unknown[]): string | undefined {
  const isText = (line: unknown) => typeof line === 'string' || typeof line === 'number';
  return values
    .map((value) => [value].flat())
    .find((lines) => lines.length > 0 && lines.every(isText))
    ?.join('\n');
}
