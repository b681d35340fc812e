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
import { FORMATS_BY_EXTENSION, OWN_MARKS } from './known-formats.js';

/** `absence` means that no signature is known for the extension, or that the file is empty. */
export type SignatureResult = 'same' | 'different' | 'absence';

export interface Sample {
  extension: string;
  size: number;
  /** Never asked for bytes past the end. */
  read(start: number, length: number): Promise<Buffer>;
}

const HEAD_BYTES = 4100;

export async function compareSignature(
  sample: Sample,
  custom: SignatureTable,
): Promise<SignatureResult> {
  const patterns = custom.get(sample.extension);
  const formats = FORMATS_BY_EXTENSION.get(sample.extension) ?? [];
  // Explorer's "New > Word document" makes an empty file, and Word opens it.
  if (sample.size === 0 || (patterns ?? formats).length === 0) return 'absence';
  const matches = await (patterns ? hasPattern(sample, patterns) : hasFormat(sample, formats));
  return matches ? 'same' : 'different';
}

/** Applies the `signature` rule, and gives the refusal if there is one. */
export async function judgeSignature(rules: RouteRules, name: string, sample: Sample) {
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

async function hasFormat(sample: Sample, formats: string[]): Promise<boolean> {
  const head = await sample.read(0, Math.min(sample.size, HEAD_BYTES));
  const isUtf16 = head[0] === 0xff && head[1] === 0xfe;
  const text = isUtf16 ? head.toString('utf16le', 2) : head.toString('latin1');
  if (formats.some((format) => OWN_MARKS[format]?.test(text))) return true;

  // Loaded late: it is ESM only, which the Jest of a CommonJS app cannot import.
  const { fileTypeFromBuffer } = await import('file-type');
  // It can trip over a head that ends in mid-structure.
  const detected = await fileTypeFromBuffer(head).catch(() => undefined);
  return formats.includes(detected?.ext ?? (OWN_MARKS['any-zip']?.test(text) ? 'zip' : ''));
}
