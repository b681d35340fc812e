import { HttpException, Logger } from '@nestjs/common';
import {
  type DextErrorCode,
  hideSystemError,
  type Report,
  UploadError,
} from '../common/upload-error.js';

/** A refusal or failure of this module. `code` is stable; the message may be reworded. */
export class DextUploadException extends HttpException {
  constructor(
    readonly code: DextErrorCode,
    message: string,
    status: number,
    options?: { cause?: unknown },
  ) {
    super({ statusCode: status, code, message }, status, options);
  }
}

const logger = new Logger('DextUpload');

export const report: Report = (message, error) =>
  logger.error(message, error instanceof Error ? error.stack : String(error));

export function toException(thrown: unknown): unknown {
  const error = hideSystemError(thrown);
  if (!(error instanceof UploadError)) return error;
  const { code, message, status, cause } = error;
  // Nest logs no HttpException, and the reply hides the cause.
  if (status >= 500 && code !== 'TOO_MANY_ZIPS') report(message, cause ?? error);
  return new DextUploadException(code, message, status, { cause });
}

export function rethrow(error: unknown): never {
  throw toException(error);
}

/** As Nest decides it. An HTTP client's error has a `status` too, but that is another server's. */
export function statusOf(error: unknown): number {
  if (error instanceof HttpException) return error.getStatus();
  if (error instanceof UploadError) return error.status;
  const { statusCode, expose } = (error ?? {}) as { statusCode?: number; expose?: boolean };
  return (expose && statusCode) || 500;
}
