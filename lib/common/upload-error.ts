const STATUS_BY_CODE = {
  FORM_MALFORMED: 400,
  REQUEST_ABORTED: 400,
  CHARSET_MISMATCH: 400,
  ACTION_INVALID: 400,
  BLOCK_INVALID: 400,
  CHECKSUM_MISMATCH: 400,
  TARGET_INVALID: 400,
  VINDEXES_INVALID: 400,
  FIELD_UNEXPECTED: 400,
  FILE_REQUIRED: 400,
  TICKET_UNKNOWN: 400,
  TICKET_REPEATED: 400,
  HEADER_INVALID: 400,
  UPLOAD_JOINED: 403,
  FILE_NOT_FOUND: 404,
  LINK_NOT_FOUND: 404,
  UPLOAD_NOT_FOUND: 404,
  METHOD_UNSUPPORTED: 405,
  OFFSET_MISMATCH: 409,
  UPLOAD_UNFINISHED: 409,
  UPLOAD_UNKNOWN: 409,
  UPLOAD_SUPERSEDED: 409,
  TARGET_CONFLICT: 409,
  TICKET_IN_USE: 409,
  PRECONDITION_FAILED: 412,
  VERSION_UNSUPPORTED: 412,
  LENGTH_EXCEEDED: 413,
  FILE_TOO_LARGE: 413,
  REQUEST_TOO_LARGE: 413,
  TOO_MANY_FILES: 413,
  FIELD_LIMIT: 413,
  TOO_MANY_ENTRIES: 413,
  QUOTA_EXCEEDED: 413,
  ENCODING_UNSUPPORTED: 415,
  BODY_UNSUPPORTED: 415,
  EXTENSION_REFUSED: 415,
  SIGNATURE_REFUSED: 415,
  TYPE_REFUSED: 415,
  RANGE_UNSATISFIABLE: 416,
  UPLOAD_INTERRUPTED: 423,
  TOO_MANY_UPLOADS: 429,
  DIGEST_MISMATCH: 460,
  FILE_GONE: 500,
  MISCONFIGURED: 500,
  STORAGE_FAILED: 500,
  STORAGE_UNAVAILABLE: 503,
  TOO_MANY_ZIPS: 503,
  STORAGE_FULL: 507,
} as const;

export type DextErrorCode = keyof typeof STATUS_BY_CODE;

/** The facts of a refusal, as far as they apply and are known, for an app that words its own. */
export interface RefusalDetails {
  fileName?: string;
  field?: string;
  /** The limit that was passed: bytes or a count, as the code says. */
  limit?: number;
  /** The bytes that the owner's quota still has room for. */
  room?: number;
  /** The media type that the content was found to have. */
  detectedType?: string;
  /** The extensions, types or fields that would have passed. */
  allowed?: readonly string[];
  /** Which of its field's tickets it is, from 0. */
  index?: number;
}

/** A refusal or failure whose message is fit to show to the client. */
export class UploadError extends Error {
  override readonly name = 'UploadError';
  readonly status: number;

  constructor(
    readonly code: DextErrorCode,
    message: string,
    cause?: unknown,
    readonly details: RefusalDetails = {},
  ) {
    super(message, cause === undefined ? undefined : { cause });
    this.status = STATUS_BY_CODE[code];
  }
}

export const requestCutOff = () =>
  new UploadError('REQUEST_ABORTED', 'The request was cut off before its end.');

/** Once something else, such as a timeout, has answered, Node reports no end of the request. */
export const answeredEarly = () =>
  new UploadError('REQUEST_ABORTED', 'The request was answered early.');

export const bytesLost = () =>
  new UploadError('STORAGE_FAILED', "The server's storage has lost a part of this upload.");

export const storageFull = (cause: unknown) =>
  new UploadError('STORAGE_FULL', 'The server has no room left for this file.', cause);

/** Where faults go that no reply can carry. */
export type Report = (message: string, error: unknown) => void;

export function hasCode(error: unknown, ...codes: string[]): boolean {
  return codes.includes((error as { code?: string } | undefined)?.code ?? '');
}

/** For `.catch()`: gives `undefined` for the listed codes and throws anything else. */
export function ignoring(...codes: string[]): (error: unknown) => undefined {
  return (error) => {
    if (hasCode(error, ...codes)) return undefined;
    throw error;
  };
}

/** File system errors name server paths, so they are replaced. Other errors pass unchanged. */
export function hideSystemError(error: unknown): unknown {
  const { syscall, code, path } = (error ?? {}) as NodeJS.ErrnoException;
  // Node 20 has no name for EDQUOT.
  if (syscall && hasCode(error, 'ENOSPC', 'EDQUOT', 'Unknown system error -122')) {
    return storageFull(error);
  }
  if (!syscall || !path) return error;
  return new UploadError('STORAGE_FAILED', `The server's storage failed (${code}).`, error);
}
