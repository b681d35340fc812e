import { HttpException, Logger } from '@nestjs/common';
import type { AppRequest } from '../common/app-request.js';
import {
  type DextErrorCode,
  hideSystemError,
  type RefusalDetails,
  type Report,
  UploadError,
} from '../common/upload-error.js';
import { type LanguageRules, localize } from '../rules/language.js';

/** A refusal or failure of this module. `code` is stable; the message may be reworded. */
export class DextUploadException extends HttpException {
  /** The file's name, the field and the limit, as far as they apply, for a message of your own. */
  readonly details: RefusalDetails;

  constructor(
    readonly code: DextErrorCode,
    message: string,
    status: number,
    options?: { cause?: unknown; details?: RefusalDetails },
  ) {
    super({ statusCode: status, code, message }, status, options);
    this.details = options?.details ?? {};
  }
}

const origins = new WeakMap<DextUploadException, UploadError>();

const logger = new Logger('DextUpload');

export const report: Report = (message, error) =>
  logger.error(message, error instanceof Error ? error.stack : String(error));

export const warn = (message: string) => logger.warn(message);

export function toException(thrown: unknown): unknown {
  const error = hideSystemError(thrown);
  if (!(error instanceof UploadError)) return error;
  const { code, message, status, cause } = error;
  // Nest logs no HttpException, and the reply hides the cause.
  if (status >= 500 && code !== 'TOO_MANY_ZIPS') report(message, cause ?? error);
  return exceptionOf(error);
}

/** An exception of ours in the language of the request. One that the app made stays as it is. */
export function localizeException(thrown: unknown, rules: LanguageRules, req: AppRequest): unknown {
  const origin = thrown instanceof DextUploadException && origins.get(thrown);
  if (!origin) return thrown;
  const localized = localize(origin, rules, req);
  return localized.message === origin.message ? thrown : exceptionOf(localized);
}

function exceptionOf(error: UploadError): DextUploadException {
  const { code, message, status, cause, details } = error;
  const exception = new DextUploadException(code, message, status, { cause, details });
  origins.set(exception, error);
  return exception;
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
