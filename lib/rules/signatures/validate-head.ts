import { extensionOf } from '../../common/file-names.js';
import { KiB } from '../../common/sizes.js';
import type { UploadError } from '../../common/upload-error.js';
import type { RouteRules } from '../route-rules.js';
import { allowedTypeOf, validateType } from './allowed-types.js';
import {
  compareFormat,
  hasSignature,
  passesSignature,
  validateSignature,
} from './check-signature.js';
import { COMPOUND_FORMATS, ZIP_FORMATS } from './formats/documents.js';
import type { Format } from './formats/format.js';
import { identify, possibleFormats } from './identify.js';
import type { Sample } from './sample.js';

export const HEAD_BYTES = 4 * KiB;

const CONTAINERS = [...ZIP_FORMATS, ...COMPOUND_FORMATS];

type Possible = (Format | undefined)[];

/**
 * Takes the first `HEAD_BYTES` of a longer file, and gives a refusal only if `signature` or
 * `allowedTypes` will refuse the file whatever follows.
 */
export async function validateHead(
  rules: RouteRules,
  name: string,
  head: Buffer,
): Promise<UploadError | undefined> {
  // A name that is yet to be fixed says nothing of the signature.
  const checksSignature = rules.signature !== 'noChecking' && !rules.fixExtension;
  if (head.length < HEAD_BYTES || (!checksSignature && !rules.allowedTypes)) return undefined;

  const extension = extensionOf(name);
  const sample: Sample = {
    extension,
    size: HEAD_BYTES,
    read: (start, length) => Promise.resolve(head.subarray(start, start + length)),
  };
  const possible = possibleFormats(head.subarray(0, HEAD_BYTES));
  if (checksSignature && isSignatureSettled(rules, extension, possible)) {
    const refused = await validateSignature(rules, name, sample);
    if (refused) return refused;
  }
  if (mayBeAllowed(rules, extension, possible)) return undefined;
  // So far a .docx is only a zip, and a refusal that called it one would mislead.
  const claimed = CONTAINERS.filter(
    (each) => possible.includes(each) && each.extensions.includes(extension),
  );
  const found = await identify(sample);
  if (claimed.length > 0 && !claimed.some((each) => each === found)) return undefined;
  return validateType(rules.allowedTypes, name, sample);
}

/** Whether a refusal of the head alone holds for the whole file. */
function isSignatureSettled(rules: RouteRules, extension: string, possible: Possible): boolean {
  if (!hasSignature(extension, rules.signatureTable)) return true;
  const patterns = rules.signatureTable.get(extension);
  if (patterns) return patterns.every(({ offset, bytes }) => offset + bytes.length <= HEAD_BYTES);
  return !possible.some((format) => passesSignature(rules, compareFormat(format, extension)));
}

function mayBeAllowed(rules: RouteRules, extension: string, possible: Possible): boolean {
  const { allowedTypes, fixExtension } = rules;
  if (!allowedTypes) return true;
  return possible.some((format) => {
    const fixed = (fixExtension && format?.extensions[0]) || extension;
    return [extension, fixed].some((each) => allowedTypeOf(format, each, allowedTypes));
  });
}
