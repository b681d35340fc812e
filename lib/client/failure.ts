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

/** A 409 from a handler or a hook, which would refuse the same file again. */
export const isAppsConflict = ({ status, code }: UploadFailure) =>
  status === 409 && !code?.startsWith('UPLOAD_');

export const withRetry = (failure: UploadFailure, isRetryable: boolean) =>
  new UploadFailure(
    failure.message,
    failure.status,
    isRetryable,
    failure.code,
    failure.retryAfterMs,
  );

export interface Answer {
  status: number;
  /** By their names in lower case. */
  headers: Record<string, string>;
  text: string;
  wasRedirected?: boolean;
}

/** What a reply other than 200 says. */
export function failureOf(answer: Answer): UploadFailure {
  const { status } = answer;
  const { reason, code } = status >= 400 ? explanationIn(answer) : {};
  // That limit lifts when the user finishes or cancels an upload, and not with time.
  const mayPass = (status >= 500 || [408, 429].includes(status)) && code !== 'TOO_MANY_UPLOADS';
  const message = reason || `The server answered ${status} instead of 200.`;
  return new UploadFailure(message, status, mayPass, code, retryAfterMs(answer.headers));
}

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
