import fs from 'node:fs/promises';
import path from 'node:path';
import { cleanFileName, extensionOf } from '../../common/file-names.js';
import { UploadError } from '../../common/upload-error.js';
import { normalizeExtension } from '../extensions.js';
import type { RouteRules } from '../route-rules.js';
import {
  loadSignatures,
  type Pattern,
  type Signatures,
  type SignatureTable,
} from './custom-signatures.js';
import { words } from './formats/format.js';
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
const SHARED = words(
  'key pub msg one lit wps mdb mpp msp vss vst oft ost dwt dgn iam ipt rfa sldprt sldasm slddrw stp ifc fbx ' +
    'dcm dib cur erf raf iso z rm vob caf azw sqlite sqlite3 cfb elf pfb',
);
const SIGNED = new Set(
  FORMATS.flatMap(({ extensions }) => extensions).filter((each) => !UNSIGNED.includes(each)),
);

export async function compareSignature(
  sample: Sample,
  custom: SignatureTable,
): Promise<SignatureResult> {
  const patterns = custom.get(sample.extension);
  const isSigned = patterns ? patterns.length > 0 : SIGNED.has(sample.extension);
  // Explorer's "New > Word document" makes an empty file, and Word opens it.
  if (sample.size === 0 || !isSigned) return 'absence';
  if (!patterns) return compareFormat(sample);
  return (await hasPattern(sample, patterns)) ? 'same' : 'different';
}

/** Applies the `signature` rule, and gives the refusal if there is one. */
export async function validateSignature(rules: RouteRules, name: string, sample: Sample) {
  if (rules.signature === 'noChecking') return undefined;
  const result = await compareSignature(sample, rules.signatureTable);
  if (result === 'same' || (result === 'absence' && rules.signature === 'absenceOrSame')) {
    return undefined;
  }
  const reason =
    result === 'different'
      ? `its content is not that of a .${sample.extension} file`
      : 'it has no known signature to check';
  return new UploadError('SIGNATURE_REFUSED', `"${name}" is refused: ${reason}.`);
}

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

async function compareFormat(sample: Sample): Promise<SignatureResult> {
  const { extension } = sample;
  const format = await identify(sample);
  if (format?.extensions.includes(extension) || format?.alsoNamed.includes(extension)) {
    const hidesCode = FREE_TEXT_FORMATS.includes(format) && (await holdsServerCode(sample));
    return hidesCode ? 'different' : 'same';
  }
  const canRun = format === SCRIPT || PROGRAM_FORMATS.some((each) => each === format);
  return SHARED.includes(extension) && !canRun ? 'absence' : 'different';
}
