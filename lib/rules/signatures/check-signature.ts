import fs from 'node:fs/promises';
import path from 'node:path';
import { cleanFileName, extensionOf } from '../../common/file-names.js';
import { refusal } from '../../common/refusals.js';
import { normalizeExtension } from '../extensions.js';
import type { RouteRules } from '../route-rules.js';
import { judgedType } from './allowed-types.js';
import {
  loadSignatures,
  type Pattern,
  type Signatures,
  type SignatureTable,
} from './custom-signatures.js';
import { INSTALLER } from './formats/documents.js';
import { words, type Format } from './formats/format.js';
import { PROGRAM_FORMATS } from './formats/packages.js';
import { FREE_TEXT_FORMATS, SCRIPT } from './formats/texts.js';
import { FORMATS, identify } from './identify.js';
import type { Sample } from './sample.js';
import { holdsServerCode } from './scripts.js';

/** `absence` means that no signature is known for the extension, or that the file is empty. */
export type SignatureResult = 'same' | 'different' | 'absence';

/** Their files are often text of any kind, so they have no signature. */
const UNSIGNED = words('txt xml html svg script dot pot ts mts');
/** Unrelated formats use these too, so only a program or a script is `different`. */
export const SHARED = words(
  'key pub msg one lit wps mdb mpp msp vss vst oft ost dwt dgn iam ipt rfa sldprt sldasm slddrw stp ifc fbx ' +
    'dcm dib cur erf raf iso z rm vob caf azw sqlite sqlite3 cfb elf pfb',
);
const SIGNED = new Set(
  FORMATS.flatMap(({ extensions }) => extensions).filter((each) => !UNSIGNED.includes(each)),
);

const RUNNABLE = [SCRIPT, INSTALLER, ...PROGRAM_FORMATS];

export function hasSignature(extension: string, custom: SignatureTable): boolean {
  const patterns = custom.get(extension);
  return patterns ? patterns.length > 0 : SIGNED.has(extension);
}

export async function compareSignature(
  sample: Sample,
  custom: SignatureTable,
): Promise<SignatureResult> {
  // Explorer's "New > Word document" makes an empty file, and Word opens it.
  if (sample.size === 0 || !hasSignature(sample.extension, custom)) return 'absence';
  const patterns = custom.get(sample.extension);
  if (patterns) return (await hasPattern(sample, patterns)) ? 'same' : 'different';
  const format = await identify(sample);
  const result = compareFormat(format, sample.extension);
  const isFreeText = result === 'same' && FREE_TEXT_FORMATS.some((each) => each === format);
  return isFreeText && (await holdsServerCode(sample)) ? 'different' : result;
}

/** Applies the `signature` rule, and gives the refusal if there is one. */
export async function validateSignature(rules: RouteRules, name: string, sample: Sample) {
  if (rules.signature === 'noChecking') return undefined;
  const result = await compareSignature(sample, rules.signatureTable);
  if (passesSignature(rules, result)) return undefined;
  if (result === 'absence') return refusal('SIGNATURE_REFUSED', { fileName: name });
  const detectedType = judgedType(await identify(sample), sample.extension);
  return refusal('SIGNATURE_REFUSED', { fileName: name, detectedType });
}

export const passesSignature = ({ signature }: RouteRules, result: SignatureResult) =>
  result === 'same' || (result === 'absence' && signature === 'absenceOrSame');

/** Compares the content of any file on disk with its extension, or with the one given. */
export async function checkSignature(
  file: string,
  options: { extension?: string; signatures?: Signatures | string } = {},
): Promise<SignatureResult> {
  const extension = options.extension ?? extensionOf(cleanFileName(path.basename(file)));
  const handle = await fs.open(file, 'r');
  try {
    const sample: Sample = {
      extension: normalizeExtension(extension),
      size: (await handle.stat()).size,
      read: async (start, length) =>
        (await handle.read(Buffer.alloc(length), 0, length, start)).buffer,
    };
    return await compareSignature(sample, loadSignatures(options.signatures));
  } finally {
    await handle.close();
  }
}

async function hasPattern(sample: Sample, patterns: Pattern[]): Promise<boolean> {
  for (const { offset, bytes } of patterns) {
    if (offset + bytes.length > sample.size) continue;
    const found = await sample.read(offset, bytes.length);
    if (bytes.every((byte, index) => byte === undefined || byte === found[index])) return true;
  }
  return false;
}

export function compareFormat(format: Format | undefined, extension: string): SignatureResult {
  if (format?.extensions.includes(extension) || format?.alsoNamed.includes(extension))
    return 'same';
  const canRun = RUNNABLE.some((each) => each === format);
  return SHARED.includes(extension) && !canRun ? 'absence' : 'different';
}
