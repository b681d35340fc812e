import type { AppRequest } from '../common/app-request.js';
import { koreanMessage, withFieldName } from '../common/refusals.js';
import { hideSystemError, UploadError } from '../common/upload-error.js';
import { koreanTypeName } from './signatures/korean-types.js';
import type { UploadRules } from './upload-rules.js';

export type LanguageRules = Pick<UploadRules, 'language' | 'fileFields'>;

/** An error of ours, in the language of the request. Other errors pass unchanged. */
export function localize<T>(thrown: T, rules: LanguageRules, req: AppRequest): T | UploadError {
  const error = hideSystemError(thrown);
  if (!(error instanceof UploadError)) return thrown;
  const korean = wantsKorean(rules, req) && koreanMessage(error, koreanTypeName);
  if (!korean) return error;
  const { code, cause, details } = error;
  const field = rules.fileFields && details.field;
  // The English stays as the cause, for the log.
  return new UploadError(
    code,
    field ? withFieldName.ko(field, korean) : korean,
    cause ?? error,
    details,
  );
}

function wantsKorean({ language }: LanguageRules, req: AppRequest): boolean {
  try {
    return /^ko(?![a-z])/i.test(String(typeof language === 'function' ? language(req) : language));
  } catch {
    // As when it reads the user of a request that has none. The refusal matters more.
    return false;
  }
}
