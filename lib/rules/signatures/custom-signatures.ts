import { readFileSync } from 'node:fs';
import path from 'node:path';
import { normalizeExtension } from '../extensions.js';

/** A string is hex, with `??` for any byte: `'52 49 46 46 ?? ?? ?? ?? 57'`. */
export type Signature =
  string | { offset?: number; hex: string } | { offset?: number; text: string };

/** By extension. A file is `same` if any one signature matches; an empty list means `absence`. */
export type Signatures = Record<string, Signature | readonly Signature[]>;

export interface Pattern {
  offset: number;
  /** `undefined` matches any byte. */
  bytes: (number | undefined)[];
}

export type SignatureTable = ReadonlyMap<string, Pattern[]>;

const tablesByFile = new Map<string, SignatureTable>();

export function loadSignatures(source: Signatures | string = {}): SignatureTable {
  if (typeof source !== 'string') return compile(source);
  const file = path.resolve(source);
  const table = tablesByFile.get(file) ?? compile(readJson(file));
  tablesByFile.set(file, table);
  return table;
}

function readJson(file: string): unknown {
  try {
    const bytes = readFileSync(file);
    // Windows editors and PowerShell write a byte-order mark, which TextDecoder drops.
    const encoding = bytes[0] === 0xff ? 'utf-16le' : bytes[0] === 0xfe ? 'utf-16be' : 'utf-8';
    return JSON.parse(new TextDecoder(encoding).decode(bytes));
  } catch (cause) {
    throw new TypeError(`signatures cannot be read as JSON: ${String(cause)}`, { cause });
  }
}

function compile(signatures: unknown): SignatureTable {
  if (typeof signatures !== 'object' || !signatures || Array.isArray(signatures)) {
    throw new TypeError('signatures must be an object by extension, or the path of a JSON file');
  }
  return new Map(
    Object.entries(signatures).map(([extension, listed]: [string, unknown]) => [
      normalizeExtension(extension),
      [listed].flat().map((signature) => toPattern(extension, signature)),
    ]),
  );
}

function toPattern(extension: string, signature: unknown): Pattern {
  const fields = typeof signature === 'string' ? { hex: signature } : signature;
  const { offset = 0, hex, text } = (fields ?? {}) as Record<string, unknown>;
  const digits = typeof text === 'string' ? Buffer.from(text).toString('hex') : hex;
  const pairs = typeof digits === 'string' ? digits.replace(/\s/g, '') : '';
  const isOffset = typeof offset === 'number' && Number.isSafeInteger(offset) && offset >= 0;
  if (!isOffset || !/^([0-9a-f]{2}|\?\?)+$/i.test(pairs)) {
    throw new TypeError(`signatures.${extension} must be hex, { offset, hex } or { offset, text }`);
  }
  const toByte = (pair: string) => (pair === '??' ? undefined : parseInt(pair, 16));
  return { offset, bytes: (pairs.match(/../g) ?? []).map(toByte) };
}
