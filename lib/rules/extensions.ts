import { extensionOf } from '../common/file-names.js';
import { UploadError } from '../common/upload-error.js';
import type { UploadRules } from './upload-rules.js';

export const normalizeExtension = (extension: string) =>
  extension
    .trim()
    .replace(/^\*?\./, '')
    .normalize('NFC')
    .toLowerCase();

/** Takes the cleaned name, and gives the refusal if there is one. */
export function judgeExtension(rules: UploadRules, name: string): UploadError | undefined {
  const { allowedExtensions: allowed, deniedExtensions: denied = [] } = rules;
  const extension = extensionOf(name);
  // By the ending, so that a list can hold `tar.gz`.
  const matches = (listed: string) => name.toLowerCase().endsWith(`.${normalizeExtension(listed)}`);
  const passes = extension
    ? !denied.some(matches) && (allowed?.some(matches) ?? true)
    : (rules.allowNoExtension ?? !allowed);
  if (passes) return undefined;

  const kind = extension ? `.${extension} files` : 'files without an extension';
  const hint = allowed?.length ? ` Allowed: ${allowed.map(normalizeExtension).join(', ')}.` : '';
  return new UploadError('EXTENSION_REFUSED', `"${name}": ${kind} are not allowed.${hint}`);
}
