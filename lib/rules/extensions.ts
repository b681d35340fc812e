import { extensionOf } from '../common/file-names.js';
import { refusal } from '../common/refusals.js';
import type { UploadError } from '../common/upload-error.js';

export interface ExtensionRules {
  /** In any letter case, with or without the dot. @default all */
  allowedExtensions?: readonly string[];
  deniedExtensions?: readonly string[];
  /** @default true, unless `allowedExtensions` is set */
  allowNoExtension?: boolean;
}

export const normalizeExtension = (extension: string) =>
  extension
    .trim()
    .replace(/^\*?\./, '')
    .normalize('NFC')
    .toLowerCase();

/** Takes the cleaned name, and gives the refusal if there is one. */
export function validateExtension(rules: ExtensionRules, name: string): UploadError | undefined {
  const { allowedExtensions: allowed, deniedExtensions: denied = [] } = rules;
  const extension = extensionOf(name);
  // By the ending, so that a list can hold `tar.gz`.
  const matches = (listed: string) => name.toLowerCase().endsWith(`.${normalizeExtension(listed)}`);
  const passes = extension
    ? !denied.some(matches) && (allowed?.some(matches) ?? true)
    : (rules.allowNoExtension ?? !allowed);
  if (passes) return undefined;
  return refusal('EXTENSION_REFUSED', {
    fileName: name,
    allowed: allowed?.map(normalizeExtension),
  });
}
